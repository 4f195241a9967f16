package indexer

import (
	"context"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

// A mirror is what one node knows of the FHIR server without the Store: its copy,
// and the latest changes.
type mirror struct {
	// polling is held through each poll, and guards the next three.
	polling   turn
	cursor    time.Time // by the server's clock
	last      *recent
	busyUntil time.Time

	mu      sync.RWMutex
	copy    *consentCopy
	lacking error                // why there is no copy
	failure error                // of the last poll
	astray  bool                 // the last survey failed
	renew   time.Time            // when the copy is to be read again
	alone   map[string]time.Time // when a search found that a Patient has no duplicate
	leads   map[string]lead      // by what changed

	surveying  turn // the copy is not replaced during one
	unsearched backlog
	lookups    atomic.Uint64
}

func newMirror() *mirror {
	return &mirror{polling: make(turn, 1), surveying: make(turn, 1), leads: map[string]lead{}, lacking: errNoCopy, last: &recent{}}
}

// A turn is a lock that a caller can give up waiting for.
type turn chan struct{}

func (t turn) take(ctx context.Context) (release func(), err error) {
	select {
	case t <- struct{}{}:
		return func() { <-t }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// current is the copy, or why there is none.
func (m *mirror) current() (*consentCopy, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.copy, m.lacking
}

// usable reports whether there is a copy, and the last poll and survey brought it up to date.
func (m *mirror) usable() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.lacking == nil && m.failure == nil && !m.astray
}

// copied is the Consents in a copy that name one of the keys.
func (m *mirror) copied(c *consentCopy, keys []string) (records []consentstore.Record) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, key := range keys {
		for _, id := range c.bySubject[key] {
			records = append(records, c.records[id])
		}
	}
	return records
}

// keepCopy reads the copy when that is due, and otherwise follows the feed, so
// that a direct look-up has little to catch up with. Whatever fails here is tried
// again, and reported by the look-up that needs it.
func (x *Index) keepCopy(ctx context.Context) {
	m := x.mirror
	m.mu.RLock()
	due, blind := time.Now().After(m.renew), m.copy != nil && m.copy.blind
	m.mu.RUnlock()
	if due || blind && x.Trusted(ctx) == nil {
		_ = x.readCopy(ctx)
	}
	trusted := x.Trusted(ctx) == nil
	r, err := x.polled(ctx, time.Now().Add(-x.MaxStaleness), !trusted)
	if err != nil {
		return
	}
	if trusted {
		m.unsearched.take(math.MaxInt) // the index has a backlog of its own
		_ = x.copyFromIndex(ctx, r.copy)
	} else if x.survey(ctx, r, x.MaxStaleness/2) == nil {
		_ = x.searchUnsearched(ctx, r.copy.covers, promptly.searches)
	}
}

// install replaces the copy with one whose reading began at a time by the server's
// clock, or with none if that was full.
func (x *Index) install(ctx context.Context, c *consentCopy, began time.Time, full error) error {
	m := x.mirror
	for _, t := range []turn{m.surveying, m.polling} {
		release, err := t.take(ctx)
		if err != nil {
			return err
		}
		defer release()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.copy, m.lacking, m.renew = c, nil, time.Now().Add(sweepsPerCopy*x.SweepInterval)
	m.cursor, m.last = began, &recent{} // what changed while it was read is polled for next
	if full != nil {
		x.dropCopy()
	}
	return nil
}

// dropCopy is called with the mirror's lock held.
func (x *Index) dropCopy() {
	x.mirror.copy, x.mirror.lacking = nil, errCopyFull
	clear(x.mirror.leads)
	x.Log.Warn("this node will give 503 whenever the index cannot be trusted", "cause", errCopyFull)
}

// recent returns the latest changes, from a poll that began after it was called,
// and has brought the copy up to date with them. Callers share polls.
func (x *Index) recent(ctx context.Context) (*recent, error) { return x.polled(ctx, time.Now(), true) }

// polled makes sure of a poll that began after a time. Unless it is to be whole,
// it narrows as the feed's does while Patients are loaded in bulk.
func (x *Index) polled(ctx context.Context, after time.Time, whole bool) (*recent, error) {
	m := x.mirror
	release, err := m.polling.take(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	c, err := m.current()
	if err != nil {
		return nil, err
	}
	if m.last.began.After(after) && (m.last.whole || !whole) {
		return m.last, m.failure // which changes only in a turn
	}
	r, err := x.pollRecent(ctx, whole || time.Now().After(m.busyUntil))
	if ctx.Err() != nil {
		return nil, ctx.Err() // which says nothing to the other callers
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.last
	if m.last, m.failure = r, err; err != nil {
		r.consents, r.people = before.consents, before.people // what it saw is still new to the next
		return nil, err
	}
	if m.cursor, r.copy = r.serverTime, c; len(r.people) > busyChanges {
		m.busyUntil = time.Now().Add(x.FeedOverlap)
	}
	m.apply(r, before)
	if c.exceeds(x.CopySize) {
		x.dropCopy()
	}
	return r, m.lacking
}

// apply brings a poll's Consents into the copy, and takes what is new in it as leads.
func (m *mirror) apply(r, before *recent) {
	now := time.Now()
	for id, c := range r.consents {
		if c.gone {
			m.copy.drop(id)
		} else {
			m.copy.put(c.Record, c.searchable)
		}
		if c.Terms != "" && !c.state.same(before.consents[id].state) {
			m.leads["Consent/"+id] = lead{keys: c.Subject, consent: c.Record, seen: now}
		} else if c.Terms == "" {
			delete(m.leads, "Consent/"+id)
		}
	}
	for key, p := range r.people {
		if !p.state.same(before.people[key].state) {
			key = strings.Clone(key)
			m.leads[key] = lead{keys: append([]string{key}, p.keys...), person: p.resource, seen: now}
		}
	}
}
