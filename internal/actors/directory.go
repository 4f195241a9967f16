// Package actors finds everyone that a caller stands for in a Consent: their
// PractitionerRoles, Organizations, Groups and CareTeams.
package actors

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/cache"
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

	completing sync.Mutex
	completed  cache.Cache[*caller.Caller, *completion]
	actors     *memo[[]string]       // by a caller's first actors and user; a new token reuses them
	resources  *memo[[]gjson.Result] // by actor; colleagues share their Organizations
	ties       cache.Cache[tiesKey, dated[[]Ties]]
	tables     map[*membership]*table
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
		completed: cache.New(cacheBytes, func(_ *caller.Caller, c *completion) int { return 2048 + textSize(c.caller.Actors) }),
		actors:    newMemo(textSize),
		resources: newMemo(func(resources []gjson.Result) (size int) {
			for _, r := range resources {
				size += len(r.Raw)
			}
			return size
		}),
		ties: cache.New(cacheBytes, func(key tiesKey, d dated[[]Ties]) int {
			size := 128 + len(key.patient)
			for _, t := range d.value {
				size += 128 + textSize(t.GeneralPractitioners) + 64*len(t.Encounters)
			}
			return size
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
	if known, ok := d.completed.Get(c); ok && !known.asOf.Before(since) && slices.Equal(known.bases, bases) {
		return known.caller, nil
	}
	own := slices.Clone(bases)
	found, err := d.actors.get(ctx, fmt.Sprintf("%q%q%q", c.Actors, c.User, own), since, func() (dated[[]string], error) {
		return d.lookUp(c, own)
	})
	if err != nil {
		return nil, err
	}
	d.completing.Lock()
	defer d.completing.Unlock()
	next := &completion{bases: own, asOf: found.asOf}
	if old, exists := d.completed.Get(c); exists && slices.Equal(old.caller.Actors, found.value) {
		next.caller = old.caller
	} else {
		next.caller = c.WithActors(found.value)
	}
	d.completed.Set(c, next)
	return next.caller, nil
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
