package indexer

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
)

// sweepsPerCopy is how many sweep intervals a copy is kept by the feed alone.
const sweepsPerCopy = 4

var (
	errNoCopy   = errors.New("this node has not yet read the Consents that cannot be searched for")
	errCopyFull = errors.New("more Consents name their patient by identifier than direct_copy_size allows")
)

// A consentCopy holds the Consents in force that a search by patient may not find.
type consentCopy struct {
	records   map[string]consentstore.Record
	bySubject map[string][]string
	linkers   map[string][]string // by the key that they link to
}

func (c *consentCopy) size() int { return len(c.records) + len(c.linkers) }

// isOptOutNumber recognises the random identifier in the gateway's own opt-outs.
func isOptOutNumber(key string) bool {
	_, value, _ := strings.Cut(key, "|")
	return strings.HasPrefix(value, "OPTOUT^") && len(value) == len("OPTOUT^")+19
}

// searchable reports whether Consent?patient=Patient/id finds a Consent by each
// key that can lead to it. The number of an opt-out is on no Patient.
func searchable(consent gjson.Result, record consentstore.Record) bool {
	reference := consent.Get("patient.reference").Str
	return slices.Contains(record.Subject, reference) && !slices.ContainsFunc(record.Subject, func(key string) bool {
		return key != reference && (!isOptOutNumber(key) || fhir.RecordFormat(consent) == "")
	})
}

func (c *consentCopy) put(record consentstore.Record, searchable bool) {
	if old, ok := c.records[record.ID]; ok && record.Version.Before(old.Version) {
		return
	}
	c.drop(record.ID)
	if record.Terms == "" || searchable {
		return
	}
	c.records[record.ID] = record
	for _, key := range record.Subject {
		c.bySubject[key] = append(c.bySubject[key], record.ID)
	}
}

func (c *consentCopy) drop(id string) {
	for _, key := range c.records[id].Subject {
		if c.bySubject[key] = slices.DeleteFunc(c.bySubject[key], func(other string) bool { return other == id }); len(c.bySubject[key]) == 0 {
			delete(c.bySubject, key)
		}
	}
	delete(c.records, id)
}

// A mirror is what one node knows of the FHIR server without the Store: its copy,
// and the latest changes.
type mirror struct {
	// turn is held through each poll, and guards cursor and last.
	turn   chan struct{}
	cursor time.Time // by the server's clock
	last   *recent

	mu      sync.RWMutex
	copy    *consentCopy
	lacking error                // why there is no copy
	failure error                // of the last poll
	renew   time.Time            // when the copy is to be read again
	alone   map[string]time.Time // when a search found that a Patient has no duplicate

	surveying chan struct{}
	leads     map[string]lead // by Consent; mu guards it and surveyed
	surveyed  time.Time

	lookups atomic.Uint64
}

func newMirror() *mirror {
	return &mirror{turn: make(chan struct{}, 1), surveying: make(chan struct{}, 1), leads: map[string]lead{}, lacking: errNoCopy, last: &recent{}}
}

func (m *mirror) take(ctx context.Context) (release func(), err error) {
	select {
	case m.turn <- struct{}{}:
		return func() { <-m.turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// state is why there is no copy, and why it could not last be brought up to date.
func (m *mirror) state() (lacking, failure error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.lacking, m.failure
}

// copied is the Consents in the copy that name one of the keys.
func (m *mirror) copied(keys []string) (records []consentstore.Record, err error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.lacking != nil {
		return nil, m.lacking
	}
	for _, key := range keys {
		for _, id := range m.copy.bySubject[key] {
			records = append(records, m.copy.records[id])
		}
	}
	return records, nil
}

// keepCopy reads the copy when that is due, and otherwise follows the feed, so
// that a direct look-up has little to catch up with.
func (x *Index) keepCopy(ctx context.Context) {
	m := x.mirror
	m.mu.RLock()
	due := time.Now().After(m.renew)
	m.mu.RUnlock()
	if due {
		if err := x.readCopy(ctx); errors.Is(err, errCopyFull) {
			x.Log.Warn("this node will give 503 whenever the index cannot be trusted", "cause", err)
		}
	}
	trusted := x.Trusted(ctx) == nil
	if trusted {
		x.dropLeads()
	}
	// The look-up that needs them reports a failure.
	if r, err := x.polled(ctx, time.Now().Add(-x.MaxStaleness), !trusted); err == nil && !trusted {
		_ = x.survey(ctx, r.began, x.MaxStaleness/2)
	}
}

func (x *Index) readCopy(ctx context.Context) error {
	c := &consentCopy{map[string]consentstore.Record{}, map[string][]string{}, map[string][]string{}}
	began, err := x.eachConsent(ctx, func(page []gjson.Result) error {
		var active []consentstore.Record
		for _, consent := range page {
			record := consentstore.Record{}
			if record.Subject, _ = Subject(consent, x.Bases); !searchable(consent, record) {
				record, _ = x.read(consent)
				c.put(record, false)
			}
			if consent.Get("status").Str != "inactive" {
				active = append(active, record)
			}
		}
		if x.Trusted(ctx) != nil {
			found, err := x.obscureLinks(ctx, active)
			if err != nil {
				return err
			}
			for linker, targets := range found {
				c.noteLinker(linker, targets)
			}
		}
		if c.size() > x.CopySize {
			return errCopyFull
		}
		return nil
	})
	if err != nil && !errors.Is(err, errCopyFull) {
		return err
	}
	m, trusted := x.mirror, x.Trusted(ctx) == nil
	release, cancelled := m.take(ctx)
	if cancelled != nil {
		return cancelled
	}
	defer release()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.copy != nil && !trusted {
		for target, linkers := range m.copy.linkers {
			c.linkers[target] = sortedSet(append(c.linkers[target], linkers...))
		}
	}
	m.copy, m.lacking, m.renew = c, err, time.Now().Add(sweepsPerCopy*x.SweepInterval)
	m.cursor, m.last = began, &recent{} // what changed while it was read is polled for next
	if err != nil {
		m.copy = nil
	}
	return err
}

// recent returns the latest changes, from a poll that began after it was called,
// and has brought the copy up to date with them. Callers share polls.
func (x *Index) recent(ctx context.Context) (*recent, error) { return x.polled(ctx, time.Now(), true) }

// polled makes sure of a poll that began after a time: of Consents, and perhaps of people.
func (x *Index) polled(ctx context.Context, after time.Time, people bool) (*recent, error) {
	m := x.mirror
	release, err := m.take(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	lacking, failure := m.state()
	if lacking != nil {
		return nil, lacking
	}
	if m.last.began.After(after) && (m.last.hasPeople || !people) {
		return m.last, failure
	}
	r, err := x.pollRecent(ctx, people)
	if ctx.Err() != nil {
		return nil, ctx.Err() // which says nothing to the other callers
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.last
	if m.last, m.failure = r, err; err != nil {
		return nil, err
	}
	m.cursor = r.serverTime
	for id, c := range r.consents {
		if c.gone {
			m.copy.drop(id)
		} else {
			m.copy.put(c.Record, c.searchable)
		}
		if c.Terms != "" && !c.state.same(before.consents[id].state) {
			m.leads[id] = lead{c.Subject, time.Now()}
		}
	}
	for key, p := range r.people {
		m.copy.noteLinker(strings.Clone(key), p.obscure)
	}
	if m.copy.size() > x.CopySize {
		m.copy, m.lacking = nil, errCopyFull
		x.Log.Warn("this node will give 503 whenever the index cannot be trusted", "cause", errCopyFull)
	}
	return r, m.lacking
}
