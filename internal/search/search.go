// Package search answers searches, histories and operations that return a set
// of resources, as the FHIR server would if the withheld ones were not on it.
package search

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/seal"
)

const (
	formType = "application/x-www-form-urlencoded"
	// largestPage is the _count that every known server accepts.
	largestPage = 1000
)

// Searcher holds the settings that searches run under.
type Searcher struct {
	Sealer *seal.Sealer
	// MaxPageQueries is how many of the server's pages go into one of the gateway's.
	MaxPageQueries int
	// MaxCount is how far the gateway counts patient data.
	MaxCount int
	// PinnedTotal keeps the server's total on searches pinned to wholly released patients.
	PinnedTotal bool
}

func (s *Searcher) start(e *exchange.Exchange, r *interaction.Request) (*walk, error) {
	p, err := parse(r.Type, relative(r.Type, r.Query, e.Public))
	if err != nil {
		return nil, err
	}
	w := &walk{Exchange: e, plan: p, limits: s, resourceType: r.Type, request: exchange.Forward(r), history: r.History(), spent: new(int)}
	if r.Method == http.MethodPost && r.Kind != interaction.Operation {
		w.request.URL = strings.TrimPrefix(strings.TrimSuffix(r.Path, "/*")+"/_search", "/")
		w.request.Header.Set("Content-Type", formType)
	}
	return w, nil
}

// Search answers a search or a history, or the page of one that a cursor points to.
func (s *Searcher) Search(ctx context.Context, e *exchange.Exchange, r *interaction.Request, from *Cursor) (*exchange.Answer, error) {
	w, err := s.start(e, r)
	if err != nil {
		return nil, err
	}
	if err := w.narrow(ctx, r); err != nil {
		return nil, err
	}
	if w.size == 0 {
		return w.countOnly(ctx, r)
	}
	if w.size > 0 {
		// A little more than a page usually shows whether there is a next one, in one query.
		w.criteria.Set("_count", strconv.Itoa(max(min(w.size+w.size/8+1, largestPage), w.size, 20)))
	}
	if w.total == "accurate" && !w.personal() {
		w.criteria.Set("_total", w.total)
	}
	pinned := w.pinned(r.Compartment, e.Bases)
	fetch := func(ctx context.Context, at string) (*batch, error) {
		b, err := w.fetch(ctx, at)
		if err != nil {
			return nil, err
		}
		if b.cut && len(pinned) > 0 && !slices.ContainsFunc(b.matches, func(it *item) bool { return it.verdict.Released }) {
			_, none, err := e.Judge.Extent(ctx, pinned...)
			if none {
				b.next = "" // nothing further on is released either
			}
			return b, err
		}
		return b, nil
	}
	if order := w.dateOrder(); order != 0 {
		return w.byDate(ctx, r, from, order, fetch)
	}
	pg, err := w.fill(ctx, from, fetch)
	if err != nil {
		return nil, err
	}
	if pg.total, err = w.totalOf(ctx, pg, from == nil, pinned); err != nil {
		return nil, err
	}
	return w.answer(ctx, r, from, pg)
}

const noTotal = -1

// totalOf is the total that can be vouched for. Whether patient data gets one
// depends on the released results alone.
func (w *walk) totalOf(ctx context.Context, pg *page, first bool, pinned []string) (int, error) {
	servers := pg.head.Get("total")
	switch {
	case w.total == "none":
		return noTotal, nil
	case first && pg.next == nil:
		return pg.skipped + len(pg.matches), nil
	case !w.personal() && !pg.cut && servers.Exists():
		return int(servers.Int()), nil
	case first && w.total == "accurate":
		return w.count(ctx)
	case w.limits.PinnedTotal && len(pinned) > 0 && len(w.links) == 0 && !pg.cut && servers.Exists():
		if all, _, err := w.Judge.Extent(ctx, pinned...); all || err != nil {
			return int(servers.Int()), err
		}
	}
	return noTotal, nil
}

// count counts the matches that the caller may see.
func (w *walk) count(ctx context.Context) (int, error) {
	n := 0
	err := w.bare().all(ctx, func(b *batch) bool {
		for _, it := range b.matches {
			if it.shown {
				n++
			}
		}
		b.response.Release()
		return n <= w.limits.MaxCount
	})
	if err == nil && n > w.limits.MaxCount {
		err = fhir.TooCostly("Patient data is counted up to max_count, %d, and more than that match. Narrow the search.", w.limits.MaxCount)
	}
	return n, err
}

func (w *walk) countOnly(ctx context.Context, r *interaction.Request) (*exchange.Answer, error) {
	pg := &page{total: noTotal}
	if !w.personal() && !w.history {
		own := w.bare()
		own.criteria.Del("_count")
		own.criteria.Set("_summary", "count")
		b, err := own.fetch(ctx, "")
		if err != nil {
			return nil, err
		}
		if total := b.head.Get("total"); total.Exists() && !b.cut {
			pg.total = int(total.Int())
		}
	}
	if pg.total == noTotal {
		var err error
		if pg.total, err = w.count(ctx); err != nil {
			return nil, err
		}
	}
	return w.answer(ctx, r, nil, pg)
}

// Find runs the criteria of a conditional write. It returns the matches that the
// caller could have found by searching, and the others.
func (s *Searcher) Find(ctx context.Context, e *exchange.Exchange, resourceType string, query url.Values) (visible, hidden []scan.Resource, err error) {
	w, err := (&walk{Exchange: e, limits: s, spent: new(int)}).inner(resourceType, query)
	if err != nil {
		return nil, nil, err
	}
	if len(w.includes) > 0 || w.size >= 0 || w.offset > 0 {
		return nil, nil, fhir.Invalid("query-invalid", "A condition takes search criteria alone: no includes and no paging.")
	}
	// A server that ignored a criterion would match, and so change, too much.
	w.request.Header.Set("Prefer", "handling=strict")
	err = w.all(ctx, func(b *batch) bool {
		for _, it := range b.matches {
			if it.shown {
				visible = append(visible, it.resource)
			} else {
				hidden = append(hidden, it.resource)
			}
		}
		return len(visible) <= s.MaxCount
	})
	if err == nil && len(visible) > s.MaxCount {
		err = fhir.TooCostly("The condition matches more than max_count, %d, resources.", s.MaxCount)
	}
	return visible, hidden, err
}
