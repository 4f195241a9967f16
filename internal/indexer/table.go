package indexer

import (
	"encoding/binary"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
)

// A table maps keys to sets of names, and only grows. It has tens of millions of
// entries on a large site, so each takes eight bytes and holds no pointer. It keeps
// 48 bits of a key's digest: what it gives for a key may, very rarely, be another's.
type table struct {
	mu sync.RWMutex
	// buckets go by 16 bits of the digest. An entry is 32 more, then its name's place.
	buckets map[uint16][]uint64
	// names has each name after its length, at a place that is a multiple of nameUnit.
	names   []byte
	entries int
}

const nameUnit = 4

var tableSeed = maphash.MakeSeed()

func newTable() *table { return &table{buckets: map[uint16][]uint64{}} }

// locate is the bucket of a key, and the least entry that it can have there.
func locate(key string) (bucket uint16, least uint64) {
	digest := maphash.String(tableSeed, key)
	return uint16(digest), digest >> 32 << 32
}

func (t *table) size() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.entries
}

// get is the names that any of the keys have, as a sorted set.
func (t *table) get(keys ...string) (names []string) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, key := range keys {
		for _, entry := range t.under(key) {
			names = append(names, string(t.name(entry)))
		}
	}
	return sortedSet(names)
}

// add gives a name to each of the keys.
func (t *table) add(name string, keys ...string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	place := t.place(name)
	for _, key := range keys {
		bucket, least := locate(key)
		t.insert(bucket, least|place)
	}
}

// addAll takes in another table.
func (t *table) addAll(other *table) {
	other.mu.RLock()
	buckets := slices.Collect(maps.Keys(other.buckets))
	other.mu.RUnlock()
	for _, bucket := range buckets { // one at a time, so that look-ups go on
		other.mu.RLock()
		t.mu.Lock()
		for _, entry := range other.buckets[bucket] {
			t.insert(bucket, entry>>32<<32|t.place(string(other.name(entry))))
		}
		t.mu.Unlock()
		other.mu.RUnlock()
	}
}

func (t *table) under(key string) []uint64 {
	bucket, least := locate(key)
	entries := t.buckets[bucket]
	first, _ := slices.BinarySearch(entries, least)
	end := first
	for end < len(entries) && entries[end]>>32 == least>>32 {
		end++
	}
	return entries[first:end]
}

func (t *table) name(entry uint64) []byte {
	text := t.names[int(uint32(entry))*nameUnit:]
	length, start := binary.Uvarint(text)
	return text[start:][:length]
}

// place stores a name once. It is found again under a key of its own.
func (t *table) place(name string) uint64 {
	own := "\x00" + name
	for _, entry := range t.under(own) {
		if string(t.name(entry)) == name {
			return uint64(uint32(entry))
		}
	}
	place := uint64(len(t.names) / nameUnit)
	t.names = append(binary.AppendUvarint(t.names, uint64(len(name))), name...)
	for len(t.names)%nameUnit != 0 {
		t.names = append(t.names, 0)
	}
	bucket, least := locate(own)
	t.insert(bucket, least|place)
	return place
}

func (t *table) insert(bucket uint16, entry uint64) {
	if i, had := slices.BinarySearch(t.buckets[bucket], entry); !had {
		t.buckets[bucket] = slices.Insert(t.buckets[bucket], i, entry)
		t.entries++
	}
}
