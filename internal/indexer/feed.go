package indexer

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	pageSize = "500"
	// While Patients are loaded in bulk, reading the whole overlap again at each
	// poll would make the feed stale. It narrows, and the sweep covers the rest.
	busyChanges = 2000
	busyOverlap = 5 * time.Second
)

var followed = [...]string{"Consent", "Patient", "Person"}

// feed polls the server for changes.
type feed struct {
	x         *Index
	applied   map[string]state // within the overlap
	busyUntil time.Time
}

func newFeed(x *Index) *feed { return &feed{x: x} }

// changes are the latest state of each resource of a type that changed.
type changes struct {
	resources map[string]gjson.Result
	deleted   map[string]int // how often
	// serverTime is the server's clock when it was asked, or a little before.
	serverTime time.Time
}

// A state tells whether a resource has changed between two polls.
type state struct {
	version   consentstore.Version
	deletions int
}

func (s state) same(other state) bool { return s == other && s != state{} }

func (c *changes) state(key string) state { return state{versionOf(c.resources[key]), c.deleted[key]} }

func (c *changes) keys() []string {
	return sortedSet(slices.AppendSeq(slices.Collect(maps.Keys(c.resources)), maps.Keys(c.deleted)))
}

// poll applies the changes made since a time by the server's clock, and
// returns the time from which to go on.
func (f *feed) poll(ctx context.Context, since time.Time) (time.Time, error) {
	var all [len(followed)]changes
	group, groupCtx := errgroup.WithContext(ctx)
	for i, resourceType := range followed {
		overlap := f.x.FeedOverlap
		if resourceType == "Patient" && time.Now().Before(f.busyUntil) {
			overlap = min(overlap, busyOverlap)
		}
		group.Go(func() (err error) {
			all[i], err = f.x.changes(groupCtx, resourceType, since.Add(-overlap))
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return time.Time{}, err
	}
	if len(all[1].resources) > busyChanges {
		f.busyUntil = time.Now().Add(f.x.FeedOverlap)
	}

	applied := map[string]state{}
	isNew := func(c changes, key string) bool {
		now := c.state(key)
		applied[strings.Clone(key)] = now
		return !now.same(f.applied[key])
	}
	var consents []consentstore.Record
	var deleted, departed []string
	for _, key := range all[0].keys() {
		if !isNew(all[0], key) {
			continue
		}
		if all[0].deleted[key] > 0 {
			deleted = append(deleted, key)
		} else {
			consents = append(consents, f.x.recordOf(all[0].resources[key]))
		}
	}
	var people []gjson.Result
	how := promptly
	for _, some := range all[1:] {
		for _, key := range some.keys() {
			resource, written := some.resources[key]
			changed := isNew(some, key)
			if changed && some.deleted[key] > 0 && isPatient(key) {
				departed = append(departed, key)
			}
			if written && changed {
				people = append(people, resource)
			} else if written && len(consents) > 0 {
				how.recent = append(how.recent, resource)
			}
		}
	}
	if err := f.x.apply(ctx, consents, people, how); err != nil {
		return time.Time{}, err
	}
	if _, _, err := f.x.refresh(ctx, deleted); err != nil {
		return time.Time{}, err
	}
	if err := f.x.outlive(ctx, departed); err != nil {
		return time.Time{}, err
	}
	f.applied = applied
	return all[0].serverTime, nil
}

// changes are those of a type since a time by the server's clock.
func (x *Index) changes(ctx context.Context, resourceType string, since time.Time) (changes, error) {
	found, asked := changes{resources: map[string]gjson.Result{}, deleted: map[string]int{}}, time.Now()
	err := x.feedPages(ctx, resourceType, since, pageSize, nil, func(page *scan.Document, header http.Header) error {
		if found.serverTime.IsZero() {
			found.serverTime = serverTime(header, asked)
			x.ahead.Store(int64(found.serverTime.Sub(asked.Round(0))))
		}
		for _, entry := range page.Entries() {
			found.add(resourceType, entry, since)
		}
		return nil
	})
	if resourceType == "Person" && errors.Is(err, upstream.ErrUnsupported) {
		return found, nil
	}
	return found, err
}

// feedPages reads a type's history. Where there is none it searches by _lastUpdated,
// and by the parameters in narrower.
func (x *Index) feedPages(ctx context.Context, resourceType string, since time.Time, count string, narrower url.Values,
	visit func(*scan.Document, http.Header) error,
) error {
	instant := since.UTC().Format(time.RFC3339)
	if history := resourceType + "/_history"; x.supports(history) {
		err := x.Server.Pages(ctx, fhir.WithQuery(history, url.Values{"_since": {instant}, "_count": {count}}), visit)
		if err == nil {
			x.unsupported.Delete(history)
		}
		if !errors.Is(err, upstream.ErrUnsupported) {
			return err
		}
		x.turnedDown(history, "changes are found by _lastUpdated, and deletions by the sweep")
	}
	query := url.Values{"_lastUpdated": {"ge" + instant}, "_count": {count}}
	maps.Copy(query, narrower)
	return x.Server.Pages(ctx, fhir.WithQuery(resourceType, query), visit)
}

func (c *changes) add(resourceType string, entry scan.Entry, since time.Time) {
	if request := entry.JSON().Get("request"); request.Get("method").Str == http.MethodDelete {
		for _, text := range []string{request.Get("url").Str, entry.FullURL()} {
			if ref, ok := fhir.ParseReference(text); ok && ref.Type == resourceType && ref.ID != "" {
				c.deleted[ref.Key()]++
				break
			}
		}
		return
	}
	r := entry.Resource()
	if !r.Exists() || r.Type() != resourceType {
		return
	}
	version := versionOf(r.JSON())
	if version.Updated != 0 && version.Updated < since.Truncate(time.Second).UnixMicro() {
		return // the server ignored the parameter
	}
	if other, ok := c.resources[r.Key()]; !ok || versionOf(other).Before(version) {
		c.resources[r.Key()] = r.JSON()
	}
}

// serverTime goes by the Date header, since the server's clock stamps changes.
func serverTime(header http.Header, asked time.Time) time.Time {
	if date, err := http.ParseTime(header.Get("Date")); err == nil {
		return date.Add(-time.Since(asked))
	}
	return asked
}
