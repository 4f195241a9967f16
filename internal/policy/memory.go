package policy

import (
	"crypto/sha256"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/cache"
	"github.com/consentgate/consentgate/internal/caller"
)

// memoryBytes is roughly the most that remembered decisions take.
const memoryBytes = 32 << 20

// memory remembers decisions. It belongs to one revision.
type memory struct {
	seed  maphash.Seed
	cache cache.Cache[memoryKey, *remembered]
}

type memoryKey struct {
	caller [sha256.Size]byte
	// A fast hash is enough here, since recall compares the Consents themselves.
	consents uint64
}

type remembered struct {
	consents    []consentstore.Consent
	decision    *Decision
	from, until int64
}

func newMemory() *memory {
	return &memory{maphash.MakeSeed(), cache.New(memoryBytes, func(_ memoryKey, r *remembered) int {
		size := 512
		for _, c := range r.consents {
			size += 128 + 3*len(c.Terms) // the terms, and the rules made from them
		}
		return size
	})}
}

func (m *memory) key(c *caller.Caller, consents []consentstore.Consent) memoryKey {
	key := memoryKey{caller: c.Digest()}
	for _, consent := range consents {
		key.consents = key.consents*31 + maphash.Comparable(m.seed, consent)
	}
	return key
}

// about makes a key that is one patient's alone.
func (k memoryKey) about(p Patient) memoryKey {
	k.caller = sha256.Sum256(fmt.Appendf(k.caller[:], "%q%s", p.Key, p.Resource))
	return k
}

func (m *memory) recall(key memoryKey, consents []consentstore.Consent, now int64) *Decision {
	if r, ok := m.cache.Get(key); ok && r.from <= now && now < r.until && slices.Equal(r.consents, consents) {
		return r.decision
	}
	return nil
}

func (m *memory) keep(key memoryKey, consents []consentstore.Consent, d *Decision, from, until int64) {
	own := slices.Clone(consents)
	for i, c := range own {
		own[i].ID, own[i].Terms, own[i].Base = strings.Clone(c.ID), strings.Clone(c.Terms), strings.Clone(c.Base)
	}
	m.cache.Set(key, &remembered{own, d, from, until})
}
