package search

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/terms"
)

var (
	effective   = []string{"effectiveDateTime", "effectiveInstant", "effectivePeriod.start", "effectivePeriod.end", "effectiveTiming.event.0"}
	periodStart = []string{"period.start"}
)

// sortDates are the elements that date_sort goes by. The first that has a date counts.
var sortDates = map[string][]string{
	"Observation": effective, "DiagnosticReport": effective, "Claim": {"created"},
	"Encounter": periodStart, "CarePlan": periodStart, "CareTeam": periodStart, "EpisodeOfCare": periodStart,
}

// dateOrder is 1 or -1 if the gateway is to sort this search by date, and else 0.
func (w *walk) dateOrder() int {
	if w.SortLimit == 0 || w.history || sortDates[w.resourceType] == nil || len(w.criteria["_sort"]) != 1 {
		return 0
	}
	return map[string]int{"date": 1, "-date": -1}[strings.TrimSpace(w.criteria.Get("_sort"))]
}

// byDate answers a search in the order of dates, for a server that cannot sort.
func (w *walk) byDate(ctx context.Context, r *interaction.Request, from *Cursor, order int, fetch fetcher) (*exchange.Answer, error) {
	w.criteria.Del("_sort")
	w.criteria.Set("_count", strconv.Itoa(largestPage))
	c := &collection{walk: w, limit: w.SortLimit, from: from}
	seen := map[string]bool{} // pages shift when data changes
	for at, pages := "", 0; pages == 0 || at != "" && !c.overflow; pages++ {
		if pages == w.limits.MaxPageQueries {
			return nil, w.tooMuchWork()
		}
		b, err := fetch(ctx, at)
		if err != nil {
			return nil, err
		}
		if at = b.next; pages == 0 {
			c.keepHead(b)
		}
		if err := c.add(ctx, b, func(it *item) bool { return firstTime(seen, it.resource.Key()) }); err != nil {
			return nil, err
		}
	}

	dates := make(map[*item]int64, len(c.result.matches))
	for _, it := range c.result.matches {
		dates[it] = dateOf(it, sortDates[w.resourceType])
	}
	slices.SortFunc(c.result.matches, func(a, b *item) int {
		return cmp.Or(order*cmp.Compare(dates[a], dates[b]), strings.Compare(a.resource.ID(), b.resource.ID()))
	})
	return c.page(ctx, r, "Only these were sorted, so earlier and later dates may be missing. Narrow the search.")
}

func firstTime(seen map[string]bool, key string) bool {
	first := !seen[key]
	seen[key] = true
	return first
}

func dateOf(it *item, paths []string) int64 {
	for _, path := range paths {
		if text := it.resource.JSON().Get(path).Str; text != "" {
			if from, _, ok := terms.Span(text, time.UTC); ok {
				return from
			}
		}
	}
	return terms.Dawn
}
