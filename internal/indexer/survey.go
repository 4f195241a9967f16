package indexer

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

// A link that searches may not find can be followed only from the record that has
// it. The index stores a join record for each that a Consent leads to. While there
// is no index to do that, each node goes out from the Consents itself, and notes
// such links in its copy.

// A lead is a Consent whose person this node has not looked at.
type lead struct {
	subject []string
	seen    time.Time
}

// noteLinker keeps no more than a hint: a look-up reads the linker afresh.
func (c *consentCopy) noteLinker(linker string, targets []string) {
	for _, target := range targets {
		add(c.linkers, target, linker)
	}
}

// linkersOf is the Patients and Persons that have had such a link to a key.
func (m *mirror) linkersOf(key string) []string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.copy == nil {
		return nil
	}
	return slices.Clone(m.copy.linkers[key])
}

// obscureLinks finds such links among the people of some Consents, by linker.
func (x *Index) obscureLinks(ctx context.Context, records []consentstore.Record) (map[string][]string, error) {
	g := newGraph(x)
	err := g.explore(ctx, records)
	return g.obscure, err
}

// survey follows the leads, so that like the index it is never more than
// MaxStaleness behind. It is given the start of a poll that has ended.
func (x *Index) survey(ctx context.Context, polled time.Time, within time.Duration) error {
	m := x.mirror
	m.mu.RLock()
	current := polled.Sub(m.surveyed) < within
	m.mu.RUnlock()
	if current {
		return nil
	}
	select {
	case m.surveying <- struct{}{}:
		defer func() { <-m.surveying }()
	case <-ctx.Done():
		return ctx.Err()
	}
	m.mu.RLock()
	leads, current := maps.Clone(m.leads), polled.Sub(m.surveyed) < within
	m.mu.RUnlock()
	if current {
		return nil
	}
	for ids := range slices.Chunk(slices.Collect(maps.Keys(leads)), 500) {
		records := make([]consentstore.Record, len(ids))
		for i, id := range ids {
			records[i].Subject = leads[id].subject
		}
		found, err := x.obscureLinks(ctx, records)
		if err != nil {
			return err
		}
		m.mu.Lock()
		for linker, targets := range found {
			if m.copy != nil {
				m.copy.noteLinker(linker, targets)
			}
		}
		for _, id := range ids {
			if m.leads[id].seen.Equal(leads[id].seen) {
				delete(m.leads, id)
			}
		}
		m.mu.Unlock()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.surveyed = polled
	return nil
}

// dropLeads forgets those that a trusted index must have followed.
func (x *Index) dropLeads() {
	m := x.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.leads, func(_ string, l lead) bool { return time.Since(l.seen) > x.MaxStaleness })
}
