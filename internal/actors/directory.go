// Package actors finds everyone that a caller stands for in a Consent: their
// PractitionerRoles, Organizations, Groups and CareTeams.
package actors

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	cacheBytes = 32 << 20 // for each cache, roughly
	patience   = 30 * time.Second
)

// Directory looks actors up on the FHIR server. It is safe for concurrent use,
// and needs no closing.
type Directory struct {
	server       *upstream.Server
	maxStaleness time.Duration
	now          func() time.Time

	completed *otter.Cache[*caller.Caller, *completion]
	actors    *memo[[]string]       // by a caller's first actors and user; a new token reuses them
	resources *memo[[]gjson.Result] // by actor; colleagues share their Organizations
	ties      *otter.Cache[tiesKey, dated[[]Ties]]
	tables    map[*membership]*table
}

type completion struct {
	caller *caller.Caller
	bases  fhir.Bases
	asOf   time.Time
}

// New does not contact the server.
func New(server *upstream.Server, maxStaleness time.Duration) *Directory {
	d := &Directory{
		server: server, maxStaleness: max(maxStaleness, 0), now: time.Now,
		completed: otter.Must(&otter.Options[*caller.Caller, *completion]{
			MaximumWeight: cacheBytes,
			Weigher:       func(_ *caller.Caller, c *completion) uint32 { return uint32(2048 + textSize(c.caller.Actors)) },
		}),
		actors: newMemo(textSize),
		resources: newMemo(func(resources []gjson.Result) (size int) {
			for _, r := range resources {
				size += len(r.Raw)
			}
			return size
		}),
		ties: otter.Must(&otter.Options[tiesKey, dated[[]Ties]]{
			MaximumWeight: cacheBytes,
			Weigher: func(key tiesKey, d dated[[]Ties]) uint32 {
				size := 128 + len(key.patient)
				for _, t := range d.value {
					size += 128 + textSize(t.GeneralPractitioners) + 64*len(t.Encounters)
				}
				return uint32(size)
			},
		}),
		tables: map[*membership]*table{},
	}
	for _, m := range []*membership{roles, groups, careTeams} {
		d.tables[m] = newTable(server, m, func() time.Time { return d.now() })
	}
	return d
}

func textSize(texts []string) (size int) {
	for _, text := range texts {
		size += 16 + len(text)
	}
	return size
}

// Complete returns c with all of its actors, as they were no longer ago than
// maxStaleness. For one c it returns one pointer, until the actors change. It
// never returns some of them, since a missing actor could dodge a deny.
func (d *Directory) Complete(ctx context.Context, c *caller.Caller, bases fhir.Bases) (*caller.Caller, error) {
	if len(c.Actors) == 0 && c.User.Name == "" {
		return c, nil
	}
	since := d.now().Add(-d.maxStaleness)
	if known, ok := d.completed.GetIfPresent(c); ok && !known.asOf.Before(since) && slices.Equal(known.bases, bases) {
		return known.caller, nil
	}
	own := slices.Clone(bases)
	found, err := d.actors.get(ctx, fmt.Sprintf("%q%q%q", c.Actors, c.User, own), since, func() (dated[[]string], error) {
		return d.lookUp(c, own)
	})
	if err != nil {
		return nil, err
	}
	latest, _ := d.completed.Compute(c, func(old *completion, exists bool) (*completion, otter.ComputeOp) {
		next := &completion{bases: own, asOf: found.asOf}
		if exists && slices.Equal(old.caller.Actors, found.value) {
			next.caller = old.caller
		} else {
			next.caller = c.WithActors(found.value)
		}
		return next, otter.WriteOp
	})
	return latest.caller, nil
}

// lookUp serves every request that waits for it, so it has the context of none.
func (d *Directory) lookUp(c *caller.Caller, bases fhir.Bases) (dated[[]string], error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	now := d.now()
	w := walk{
		Directory: d, bases: append(d.server.Bases(), bases...), began: now, asOf: now,
		// What is shared may be half as old as allowed, which leaves the result
		// the other half to be used in.
		since: now.Add(-d.maxStaleness / 2),
		names: map[string]bool{}, visited: map[string]bool{},
	}
	actors, err := w.run(ctx, c)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fhir.Unavailable("actors-loading", "The caller's roles, organisations and groups are still being read from the FHIR server.")
	}
	return dated[[]string]{actors, w.asOf}, err
}
