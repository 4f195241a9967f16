package indexer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A write holds on every node by two rules, neither of which compares clocks.
//
// A node without an index polls the change feed for each look-up, and a build
// ends with a poll. So a Consent is not acknowledged before the feed shows it.
//
// An index is trusted for MaxStaleness from the start of its last poll. So a write
// that may be missing from an index waits that long after the feed has shown it.
// So does one whose join the server refused, until every node's covers have it.

// hold waits until what was written, and what is gone, holds on every node. It is
// given the standing before they were put into the index, and the outcome of that.
func (x *Index) hold(ctx context.Context, written []scan.Resource, gone []string, before standing, indexing error) error {
	if indexing != nil && !storeFailed(ctx, indexing) {
		return indexing
	}
	wait := x.rivalry(ctx, before, indexing)
	if wait > 0 {
		x.keepJoins(ctx, written, gone)
	}
	due := false
	for _, key := range gone {
		resourceType, _, _ := strings.Cut(key, "/")
		if due = true; wait > 0 && resourceType == "Consent" && !x.hasHistory(resourceType) {
			return unreachable(errors.Join(indexing, errors.New("other nodes cannot see a deletion on a server without history")))
		}
	}
	for _, resourceType := range followed {
		if resourceType == "Consent" || wait > 0 {
			young, err := x.awaitFeed(ctx, resourceType, written)
			if due = due || young; err != nil {
				return err
			}
		}
	}
	if !due {
		return nil
	}
	return sleep(ctx, wait)
}

// generation names the index, if it can be trusted.
func (x *Index) generation(ctx context.Context) string {
	_, status, err := x.Store.Lookup(ctx, nil)
	if x.distrust(status, err) != nil {
		return ""
	}
	return "generation " + status.Generation
}

// stillTrusted reports whether one index has been trusted since generation named it.
func (x *Index) stillTrusted(ctx context.Context, generation string) bool {
	return generation != "" && generation == x.generation(ctx)
}

// A standing is how things stood before a write was put into the index.
type standing struct {
	generation string
	debts      int
}

func (x *Index) standing(ctx context.Context) standing {
	return standing{x.generation(ctx), x.debts.count()}
}

// rivalry is for how long another node may go on trusting an index that lacks a
// write. The Store lets one index be trusted at a time, so there is no other if
// the one that took the write was trusted both before and after.
func (x *Index) rivalry(ctx context.Context, before standing, indexing error) time.Duration {
	if indexing == nil && before.debts == x.debts.count() && x.stillTrusted(ctx, before.generation) {
		return 0
	}
	return x.MaxStaleness + x.MaxStaleness/20 // clocks do not run at quite one rate
}

// awaitFeed waits until the change feed shows the resources of a type. It reports
// whether any is so young that an index may still lack it.
func (x *Index) awaitFeed(ctx context.Context, resourceType string, resources []scan.Resource) (young bool, err error) {
	awaited := map[string]consentstore.Version{}
	for _, r := range resources {
		if r.Type() != resourceType {
			continue
		}
		if version := versionOf(r.JSON()); version.Updated == 0 {
			young = true
		} else if !x.longPast(version) {
			awaited[r.Key()] = version
		}
	}
	for began, pause := time.Now(), 10*time.Millisecond; len(awaited) > 0; pause = min(2*pause, time.Second) {
		if err := x.readFeed(ctx, resourceType, awaited, &young); err != nil || len(awaited) == 0 {
			return young, err
		}
		if time.Since(began) > x.FeedOverlap {
			return young, fhir.Unavailable("upstream-lagging", "The FHIR server does not show a %s that it has just stored.", resourceType)
		}
		if err := sleep(ctx, pause); err != nil {
			return young, err
		}
	}
	return young, nil
}

// longPast spares the server a history that goes back months, as for an opt-out that
// is sent again. It goes by the server's clock as last seen, with an hour to spare.
func (x *Index) longPast(v consentstore.Version) bool {
	ahead := time.Duration(x.ahead.Load())
	return ahead != 0 && time.Now().Add(ahead).Sub(time.UnixMicro(v.Updated)) > x.FeedOverlap+x.MaxStaleness+time.Hour
}

// readFeed takes from awaited what the feed shows, and what it has long passed.
func (x *Index) readFeed(ctx context.Context, resourceType string, awaited map[string]consentstore.Version, young *bool) error {
	first := slices.MinFunc(slices.Collect(maps.Values(awaited)), func(a, b consentstore.Version) int { return int(a.Updated - b.Updated) })
	var only url.Values
	if len(awaited) == 1 {
		for key := range awaited {
			only = url.Values{"_id": {strings.TrimPrefix(key, resourceType+"/")}}
		}
	}
	count := "50"
	if len(awaited) > 25 {
		count = pageSize
	}
	// A server that stamps whole seconds may leave the very instant out of its history.
	asked, dated, since := time.Now(), false, time.UnixMicro(first.Updated-1)
	err := x.feedPages(ctx, resourceType, since, count, only, func(page *scan.Document, header http.Header) error {
		if !dated {
			passed := serverTime(header, asked).Add(-x.FeedOverlap - x.MaxStaleness).UnixMicro()
			maps.DeleteFunc(awaited, func(_ string, v consentstore.Version) bool { return v.Updated < passed })
			*young, dated = *young || len(awaited) > 0, true
		}
		for _, entry := range page.Entries() {
			r := entry.Resource()
			if !r.Exists() {
				continue
			}
			// The answer to a write may give its time more finely than the server keeps it.
			shown, want := versionOf(r.JSON()), awaited[r.Key()]
			if !shown.Before(want) || shown.Number != 0 && shown.Number == want.Number && want.Updated-shown.Updated < time.Second.Microseconds() {
				delete(awaited, r.Key())
			}
		}
		if len(awaited) == 0 {
			return upstream.ErrStop
		}
		return nil
	})
	if resourceType == "Person" && errors.Is(err, upstream.ErrUnsupported) {
		clear(awaited)
		return nil
	}
	return err
}

// keepJoins stores the joins that the index would have stored for a write, had it
// been there. So no edit lifts a deny meanwhile. A failure does not fail the write.
func (x *Index) keepJoins(ctx context.Context, written []scan.Resource, gone []string) {
	if _, lacking := x.mirror.current(); lacking != nil {
		return
	}
	err := x.inquire(ctx, func(ctx context.Context, q *inquiry) error {
		var keys []string
		var people []gjson.Result
		for _, r := range written {
			if r.Type() == "Consent" {
				subject, _ := Subject(r.JSON(), x.Bases)
				keys = append(keys, subject...)
			} else if Follows(r.Type()) {
				people = append(people, r.JSON())
			}
		}
		for _, resource := range slices.Concat(x.formerly(ctx, people, gone), people) {
			q.g.learn(resource)
		}
		records, err := q.run(ctx, append(keys, slices.Collect(maps.Keys(q.g.identifiers))...))
		if err != nil {
			return err
		}
		x.savePairs(ctx, q.pairs)
		joins := q.joins
		if len(people)+len(gone) > 0 {
			q.g.resolve(records, false)
			// The Records now cover the person as they were. What they have lost is to be kept.
			now := newGraph(x)
			now.recent = q.recent
			if err := now.explore(ctx, records); err != nil {
				return err
			}
			joins, _ = now.resolve(records, true)
		}
		x.keep(ctx, joins)
		return nil
	})
	if err != nil && ctx.Err() == nil {
		x.Log.Warn("the joins of a write could not be stored, and wait for the index", "error", err)
	}
}

// formerly is what Patients and Persons were before they were edited or deleted,
// as far as the server keeps versions.
func (x *Index) formerly(ctx context.Context, edited []gjson.Result, gone []string) (before []gjson.Result) {
	for _, resource := range edited {
		if number := versionOf(resource).Number; number > 1 {
			if r, err := x.Server.Read(ctx, fmt.Sprintf("%s/_history/%d", fhir.Key(resource), number-1)); err == nil {
				before = append(before, r.JSON())
			}
		}
	}
	for _, key := range gone {
		if isPatient(key) {
			if r, err := x.Server.LastVersion(ctx, key); err == nil {
				before = append(before, r.JSON())
			}
		}
	}
	return before
}
