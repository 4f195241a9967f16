package indexer

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
)

const (
	// Up to smallBuild Consents, a build searches for duplicates before the index is trusted.
	smallBuild, smallBuildSearches = 200, 1000
	// Past largeSweep Consents, a build hurries and a sweep rests.
	largeSweep = 1000
)

// sweep reads every Consent and resolves every person again. It is the build,
// and it repairs what the feed cannot see. It returns when it began, by the
// server's clock.
func (x *Index) sweep(ctx context.Context, building bool) (began time.Time, err error) {
	unseen := map[string]bool{}
	if err := x.Store.Each(ctx, func(id string) { unseen[id] = true }); err != nil {
		return began, unreachable(err)
	}
	asked, logged, count := time.Now(), time.Now(), 0
	// A large build reads and resolves some pages while the Store takes others.
	pages, pagesCtx := errgroup.WithContext(ctx)
	pages.SetLimit(pagesAtOnce)
	if building {
		defer x.hurrying.Store(false)
	}
	began, err = x.eachConsent(pagesCtx, func(page []gjson.Result) error {
		started, reached := time.Now(), count+len(page)
		records := make([]consentstore.Record, len(page))
		for i, consent := range page {
			records[i] = x.recordOf(consent)
			delete(unseen, records[i].ID)
		}
		if building && time.Since(logged) > 5*time.Second {
			logged = time.Now()
			x.Log.Info("building the consent index", "consents", count)
		}
		how := sweepEffort(building, reached)
		if building && reached > largeSweep {
			x.builtPages.Add(1)
			x.hurrying.Store(true)
			pages.Go(func() error { return x.applyPatiently(pagesCtx, records, how) })
		} else if err := x.apply(ctx, records, nil, how); err != nil {
			return err
		}
		if count = reached; building || count <= largeSweep {
			return nil
		}
		// A long sweep leaves the server and the Store to others for half of the time.
		return sleep(ctx, min(time.Since(started), time.Second))
	})
	if err = cmp.Or(pages.Wait(), err); err != nil {
		return began, err
	}
	var keys []string
	for id := range unseen {
		keys = append(keys, "Consent/"+id)
	}
	for some := range slices.Chunk(keys, 100) {
		if _, _, err := x.refresh(ctx, some); err != nil {
			return began, err
		}
	}
	if building {
		x.Log.Info("built the consent index", "consents", count, "seconds", time.Since(asked).Seconds())
	}
	return began, nil
}

// sweepEffort is for the page that brings a sweep to count Consents. A large first build leaves
// most join records to the sweep, and the search for duplicates to the backlog, to be ready sooner.
func sweepEffort(building bool, count int) effort {
	how := effort{keep: !building || count <= largeSweep, afresh: building}
	if building && count <= smallBuild {
		how.searches = smallBuildSearches
	}
	return how
}

// applyPatiently tries a page again by itself, since the reading has gone on past it.
func (x *Index) applyPatiently(ctx context.Context, records []consentstore.Record, how effort) error {
	for failures := 1; ; failures++ {
		if err := x.apply(ctx, records, nil, how); !x.tryAgain(ctx, err, failures) {
			return err
		}
	}
}

// pageAttempts is how often a page is tried, since one failure among thousands of
// queries must not send a long reading back to its start.
const pageAttempts = 5

const pagesAtOnce = 3

// tryAgain reports whether a page is worth another try, after a pause.
func (x *Index) tryAgain(ctx context.Context, err error, failures int) bool {
	return err != nil && failures < pageAttempts && strings.HasPrefix(fhir.AsRefusal(err).Reason, "upstream-") &&
		sleep(ctx, time.Duration(failures)*x.MaxStaleness/10) == nil
}

// eachConsent visits every Consent, a page at a time, and again a page whose visit
// the FHIR server made fail. It returns when it began, by the server's clock.
func (x *Index) eachConsent(ctx context.Context, visit func([]gjson.Result) error) (began time.Time, err error) {
	const first = "Consent?_count=" + pageSize
	for next, asked, failures := first, time.Now(), 0; ; {
		err := x.Server.Pages(ctx, next, func(page *scan.Document, header http.Header) (err error) {
			if began.IsZero() {
				began = serverTime(header, asked)
			}
			var consents []gjson.Result
			for _, entry := range page.Entries() {
				if r := entry.Resource(); r.Exists() && r.Type() == "Consent" {
					consents = append(consents, r.JSON())
				}
			}
			if err := visit(consents); err != nil {
				return err
			}
			next, err = x.Server.Related(page.Head(), "next")
			failures = 0
			return err
		})
		if failures++; began.IsZero() || next == "" || !x.tryAgain(ctx, err, failures) {
			return began, err
		}
	}
}
