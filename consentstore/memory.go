package consentstore

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"time"
)

// NewMemory returns a Store that lives in this process, for a single node.
func NewMemory() Store {
	return &memory{
		generation: rand.Text(),
		records:    map[string]Record{},
		keys:       map[string][]string{},
		shared:     map[string]expiring{},
		locks:      map[string]expiring{},
	}
}

type memory struct {
	mu         sync.RWMutex
	generation string
	records    map[string]Record
	keys       map[string][]string // to sorted ids
	count      int
	cursor     string
	fresh      time.Time
	lease      expiring
	shared     map[string]expiring
	purgeAt    int
	locks      map[string]expiring
}

type expiring struct {
	value []byte
	until time.Time
}

func (m *memory) Lookup(_ context.Context, keys []string) (map[string][]Consent, Status, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	var found map[string][]Consent
	for _, key := range keys {
		ids := m.keys[key]
		if len(ids) == 0 {
			continue
		}
		consents := make([]Consent, len(ids))
		for i, id := range ids {
			consents[i] = m.records[id].consent(key)
		}
		if found == nil {
			found = map[string][]Consent{}
		}
		found[key] = consents
	}
	if m.fresh.IsZero() {
		return found, Status{Generation: m.generation}, nil
	}
	return found, Status{Complete: true, Age: time.Since(m.fresh), Generation: m.generation}, nil
}

func (m *memory) Get(_ context.Context, ids []string) (map[string]Record, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	found := map[string]Record{}
	for _, id := range ids {
		if record, ok := m.records[id]; ok {
			found[id] = record
		}
	}
	return found, nil
}

func (m *memory) Put(_ context.Context, records []Record) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, record := range records {
		old := m.records[record.ID]
		record = merge(old, record)
		m.records[record.ID] = record
		m.count += inForce(record) - inForce(old)
		for _, key := range without(old.Keys(), record.Keys()) {
			if m.keys[key] = without(m.keys[key], []string{record.ID}); len(m.keys[key]) == 0 {
				delete(m.keys, key)
			}
		}
		for _, key := range without(record.Keys(), old.Keys()) {
			m.keys[key] = append(m.keys[key], record.ID)
			slices.Sort(m.keys[key])
		}
	}
	return nil
}

func (m *memory) Each(_ context.Context, visit func(id string)) error {
	m.mu.RLock()
	ids := make([]string, 0, len(m.records))
	for id, record := range m.records {
		if record.Terms != "" {
			ids = append(ids, id)
		}
	}
	m.mu.RUnlock()
	for _, id := range ids {
		visit(id)
	}
	return nil
}

func (m *memory) Count(context.Context) (int, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.count, nil
}

func (m *memory) Lease(_ context.Context, holder string, ttl time.Duration) (Lease, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	free := string(m.lease.value) == holder || !now.Before(m.lease.until)
	if free {
		m.lease = expiring{[]byte(holder), now.Add(ttl)}
	}
	return Lease{Held: free && ttl > 0, Cursor: m.cursor, Generation: m.generation, At: now}, nil
}

func (m *memory) Advance(_ context.Context, lease Lease, cursor string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if lease.Generation != m.generation {
		return ErrLost
	}
	if !lease.At.Before(m.fresh) {
		m.fresh, m.cursor = lease.At, cursor
	}
	return nil
}

func (m *memory) Share(_ context.Context, name string, value []byte, ttl time.Duration) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if current := m.shared[name]; now.Before(current.until) {
		return current.value, nil
	}
	if value == nil {
		return nil, nil
	}
	if len(m.shared) >= m.purgeAt {
		for name, current := range m.shared {
			if !now.Before(current.until) {
				delete(m.shared, name)
			}
		}
		m.purgeAt = 2*len(m.shared) + 64
	}
	m.shared[name] = expiring{slices.Clone(value), now.Add(ttl)}
	return value, nil
}

func (m *memory) Mark(ctx context.Context, name string, ttl time.Duration) (bool, error) {
	had, err := m.Share(ctx, "\x00mark:"+name, nil, 0)
	if had == nil && ttl > 0 {
		_, err = m.Share(ctx, "\x00mark:"+name, []byte{1}, ttl)
	}
	return had != nil, err
}

func (m *memory) Lock(_ context.Context, names []string, holder string, ttl time.Duration) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	taken := func(name string) bool {
		return now.Before(m.locks[name].until) && string(m.locks[name].value) != holder
	}
	if ttl > 0 && slices.ContainsFunc(names, taken) {
		return false, nil
	}
	for _, name := range names {
		if ttl > 0 {
			m.locks[name] = expiring{[]byte(holder), now.Add(ttl)}
		} else if !taken(name) {
			delete(m.locks, name)
		}
	}
	return ttl > 0, nil
}

func (m *memory) Close() error { return nil }
