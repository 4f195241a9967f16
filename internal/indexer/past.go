package indexer

import (
	"context"
	"errors"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// The index may have seen a link or an identifier that was removed before this node
// looked. Only the history of the Patient or the Person still shows it.

// A loss is a key that a Patient or a Person had or linked to, until a time.
type loss struct {
	node, key string
	until     int64 // in Unix microseconds, by the server's clock
	// joining is set for a link or an EID. Any other identifier may be shared by strangers.
	joining bool
}

// never is a time since which nothing has been edited.
const never = math.MaxInt64

// inForceSince is the earliest that a Consent can have been in force.
func inForceSince(record consentstore.Record) int64 {
	if record.Version.Number == 1 {
		return record.Version.Updated
	}
	return 0
}

// noteLosses notes what the explored people of some Consents have lost since a time,
// and while the Consents may have been in force.
func (g *graph) noteLosses(ctx context.Context, c covers, records []consentstore.Record, since int64) error {
	if since == never {
		return nil
	}
	edited, consents := map[string]int64{}, map[string][]consentstore.Record{}
	for _, record := range records {
		for _, node := range g.personOf(record).nodes {
			if from, ok := edited[node]; !ok || inForceSince(record) < from {
				edited[node] = max(since, inForceSince(record))
			}
			consents[node] = append(consents[node], record)
		}
	}
	losses, err := g.losses(ctx, edited)
	for _, l := range losses {
		for _, record := range consents[l.node] {
			if inForceSince(record) <= l.until {
				c.add(coverName(record), l.key)
			}
		}
	}
	return err
}

// losses is what each of some explored nodes has lost since its own time. Only one
// that has been edited since then, or is not there, costs a query.
func (g *graph) losses(ctx context.Context, since map[string]int64) ([]loss, error) {
	edited := slices.DeleteFunc(slices.Collect(maps.Keys(since)), func(node string) bool {
		resource, exists := g.patients[node]
		if !exists {
			resource, exists = g.persons[node]
		}
		if !exists {
			return !isPatient(node) || !fhir.ValidID(strings.TrimPrefix(node, "Patient/"))
		}
		version := versionOf(resource)
		return version.Number == 1 || version.Updated != 0 && version.Updated < since[node]
	})
	return gather(ctx, edited, func(ctx context.Context, node string) ([]loss, error) { return g.x.losses(ctx, node, since[node]) })
}

// losses reads a history, which has the latest version first. A server that keeps none shows no loss.
func (x *Index) losses(ctx context.Context, node string, since int64) (losses []loss, err error) {
	var later []string
	until, latest := int64(never), true
	err = x.Server.Pages(ctx, node+"/_history?_count=20", func(page *scan.Document, _ http.Header) error {
		for _, entry := range page.Entries() {
			version := newGraph(x)
			var written int64
			if r := entry.Resource(); r.Exists() && r.Key() == node && entry.JSON().Get("request.method").Str != http.MethodDelete {
				version.learn(r.JSON())
				written = versionOf(r.JSON()).Updated
			} else if at, err := time.Parse(time.RFC3339Nano, entry.JSON().Get("response.lastModified").Str); err == nil {
				written = at.UnixMicro()
			}
			keys := sortedSet(version.keys())
			for _, key := range keys {
				if !latest && key != node && !slices.Contains(later, key) {
					losses = append(losses, loss{node, key, until, version.links[key] != nil || version.isEID(key)})
				}
			}
			if later, latest = keys, false; written != 0 {
				until = written
			}
			if until < since {
				return upstream.ErrStop
			}
		}
		return nil
	})
	if errors.Is(err, upstream.ErrUnsupported) {
		return nil, nil
	}
	return losses, err
}
