package indexer

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// How a node finds out what the Consents say.
const (
	Indexed = "index"
	Direct  = "direct" // it asks the FHIR server
	Unable  = "unable"
)

// Health is the state of the index, as one node sees it.
type Health struct {
	// Mode is Indexed, Direct or Unable.
	Mode string
	// Problem is why the index is not trusted, if it is not.
	Problem error
	// Known is whether there is a complete index for Consents and Age to describe.
	Known bool
	// Consents is how many are in force, their periods aside.
	Consents int
	// Age is the time since the index was last known to be current.
	Age time.Duration
}

// Health costs two short round trips to the Store, and none to the FHIR server.
func (x *Index) Health(ctx context.Context) Health {
	h := Health{Mode: Indexed}
	_, status, err := x.Store.Lookup(ctx, nil)
	if distrust := x.distrust(status, err); distrust != nil {
		h.Mode, h.Problem = Unable, distrust
		if !x.NoDirect && x.mirror.usable() {
			h.Mode = Direct
		}
	}
	if err == nil && status.Complete {
		h.Consents, err = x.Store.Count(ctx)
		h.Known, h.Age = err == nil, status.Age
	}
	return h
}

// DirectLookups is how many look-ups this node has put to the FHIR server.
func (x *Index) DirectLookups() uint64 { return x.mirror.lookups.Load() }

// Consents that are not understood are also filed under keys that no patient
// has. There are several, so that no one list grows long.
const problemKeys = 256

func problemKey(n uint32) string { return fmt.Sprintf("!problem:%02x", n%problemKeys) }

func notUnderstood(terms string) bool {
	return strings.Contains(terms, `"problem"`) && gjson.Get(terms, "problem").Exists()
}

// NotUnderstood lists, in order, the ids of the first Consents that withhold
// everything because they cannot be understood, and counts them all.
func (x *Index) NotUnderstood(ctx context.Context, limit int) (ids []string, total int, err error) {
	keys := make([]string, problemKeys)
	for i := range keys {
		keys[i] = problemKey(uint32(i))
	}
	found, status, err := x.Store.Lookup(ctx, keys)
	if err != nil || !status.Complete {
		return nil, 0, x.distrust(status, err)
	}
	for _, consents := range found {
		for _, consent := range consents {
			if notUnderstood(consent.Terms) { // a corrected one keeps its keys
				ids = append(ids, consent.ID)
			}
		}
	}
	ids = sortedSet(ids)
	return ids[:min(len(ids), limit)], len(ids), nil
}
