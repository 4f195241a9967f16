package indexer

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
)

// A node keeps its covers current by following leads. While the index is trusted it
// copies what that made of them. Otherwise it goes out from the Consents itself, as
// the index would.

// A lead is a change that may widen what a Consent covers.
type lead struct {
	keys    []string
	consent consentstore.Record // if it is a Consent that changed
	person  gjson.Result        // if it is a Patient or a Person
	seen    time.Time
}

// eachLead visits the leads seen before a time, some at once, and drops those for
// which visit succeeds.
func (m *mirror) eachLead(before time.Time, visit func(leads []lead, keys []string) error) error {
	m.mu.RLock()
	leads := maps.Clone(m.leads)
	m.mu.RUnlock()
	maps.DeleteFunc(leads, func(_ string, l lead) bool { return l.seen.After(before) })
	for names := range slices.Chunk(slices.Collect(maps.Keys(leads)), 500) {
		var some []lead
		var keys []string
		for _, name := range names {
			some, keys = append(some, leads[name]), append(keys, leads[name].keys...)
		}
		if err := visit(some, keys); err != nil {
			return err
		}
		m.mu.Lock()
		for _, name := range names {
			if m.leads[name].seen.Equal(leads[name].seen) {
				delete(m.leads, name)
			}
		}
		m.mu.Unlock()
	}
	return nil
}

// copyFromIndex follows the leads that a trusted index must have followed.
func (x *Index) copyFromIndex(ctx context.Context, c *consentCopy) error {
	return x.mirror.eachLead(time.Now().Add(-x.MaxStaleness), func(_ []lead, keys []string) error {
		generation := x.generation(ctx)
		records, err := x.affected(ctx, nil, keys)
		if c.covers.note(records...); err == nil && !x.stillTrusted(ctx, generation) {
			return consentstore.ErrLost
		}
		return err
	})
}

var errReplaced = errors.New("the copy has been read again since the poll")

// surveyed is recent, with a copy whose covers are current too.
func (x *Index) surveyed(ctx context.Context) (*recent, error) {
	for {
		polled, err := x.recent(ctx)
		if err == nil {
			err = x.survey(ctx, polled, x.MaxStaleness)
		}
		if !errors.Is(err, errReplaced) {
			return polled, err
		}
	}
}

// survey follows the leads on the FHIR server, unless that was done shortly before
// the poll began. So like the index, the covers are at most MaxStaleness behind.
func (x *Index) survey(ctx context.Context, polled *recent, within time.Duration) error {
	m, c := x.mirror, polled.copy
	current := func() bool {
		m.mu.RLock()
		defer m.mu.RUnlock()
		return polled.began.Sub(c.surveyed) < within
	}
	if current() {
		return nil
	}
	release, err := m.surveying.take(ctx)
	if err != nil {
		return err
	}
	defer release()
	if current() {
		return nil
	}
	if latest, _ := m.current(); latest != c {
		return errReplaced // and the leads are for the new one
	}
	err = m.eachLead(time.Now(), func(leads []lead, keys []string) error { return x.newInquiry(polled).follow(ctx, leads, keys) })
	if ctx.Err() != nil {
		return ctx.Err()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.astray = err != nil; err == nil {
		c.surveyed = polled.began
	}
	return err
}

// follow studies the Consents that some leads bear on.
func (q *inquiry) follow(ctx context.Context, leads []lead, keys []string) error {
	var consents []consentstore.Record
	var people []gjson.Result
	for _, l := range leads {
		if l.consent.ID != "" {
			consents = append(consents, l.consent)
		} else if l.person.Exists() {
			people = append(people, l.person)
			q.g.learn(l.person)
		}
	}
	if err := q.take(ctx, consents); err != nil {
		return err
	}
	if err := q.recall(ctx, keys); err != nil {
		return err
	}
	c := q.copy.covers
	if err := q.g.study(ctx, c, append(q.inForce(), c.trails(keys)...), q.copy.since, true); err != nil {
		return err
	}
	if err := q.x.screenAgainst(ctx, c, people); err != nil {
		return err
	}
	return q.x.searchUnsearched(ctx, c, promptly.searches)
}

// study resolves the people of some Consents, and notes their keys with those that they
// have lost since a time. With search, their Patients then wait for a search for duplicates.
func (g *graph) study(ctx context.Context, c covers, records []consentstore.Record, since int64, search bool) error {
	if err := g.explore(ctx, records); err != nil {
		return err
	}
	if err := g.noteLosses(ctx, c, records, since); err != nil {
		return err
	}
	_, covered := g.resolve(records, false)
	c.note(records...)
	if search {
		for key, t := range covered {
			g.x.awaitSearch(c, key, t.mark)
		}
	}
	return nil
}
