package consentstore

import (
	"slices"
	"time"
)

// Record is one Consent in the index.
//
// Put never lets an older Version replace a newer one. While a Consent stays in
// force for the same Subject, the keys that it covers only grow: a key that the
// new Record leaves out stays, as Joined. So nodes may write in any order, and
// no edit of a Patient lifts a deny.
//
// Only a recorder's decision takes keys away. Of two Records, the one with the
// later Decided removes its Apart keys from what the other one covers.
type Record struct {
	ID      string
	Version Version
	// Terms is "" for a Consent that is not in force. Its Record has no keys,
	// and is kept so that an older version cannot come back.
	Terms string
	Base  string
	// Subject are the keys by which the Consent itself names its patient.
	Subject []string
	// Named are the other keys of the Patient records that it names.
	Named []string
	// Joined are the keys of the person's other records, and the hashed keys
	// under which a new record of the person would look.
	Joined []string
	// Apart are the keys of records that a recorder has said are someone else's.
	Apart []string
	// Decided is the time, in Unix microseconds, of the last decision of a
	// recorder that went into this Record.
	Decided int64
}

// Version orders the states of one resource.
type Version struct {
	Number  int64 // meta.versionId, or 0 if that is not a number
	Updated int64 // meta.lastUpdated in Unix microseconds, or 0
	// Deleted marks the deletion that followed this version.
	Deleted bool
}

// Before reports whether v is known to be older than w.
//
// Numbers start again when a resource is purged and made anew, and times run
// backward between a server's nodes. So numbers decide between times that are
// close together, and times decide otherwise.
func (v Version) Before(w Version) bool {
	const skew = int64(time.Second / time.Microsecond)
	apart := w.Updated - v.Updated
	switch {
	case w.Deleted && !v.Deleted:
		return w.Updated != 0 && apart >= 0
	case v.Deleted:
		return apart > 0 || apart == 0 && v.Number < w.Number
	case v.Number != 0 && w.Number != 0 && v.Number != w.Number && max(apart, -apart) <= skew:
		return v.Number < w.Number
	}
	return apart > 0
}

// Keys are all the keys that the Record covers.
func (r Record) Keys() []string { return slices.Concat(r.Subject, r.Named, r.Joined) }

// inForce is what a Record adds to the count of Consents.
func inForce(r Record) int { return min(len(r.Terms), 1) }

func (r Record) consent(key string) Consent {
	named := slices.Contains(r.Subject, key) || slices.Contains(r.Named, key)
	return Consent{ID: r.ID, Terms: r.Terms, Named: named, Base: r.Base}
}

// merge is the Record to store when next is Put over old.
func merge(old, next Record) Record {
	if next.Version.Before(old.Version) {
		return old
	}
	if next.Terms == "" {
		return Record{ID: next.ID, Version: next.Version}
	}
	next.Subject = without(next.Subject, nil)
	if slices.Equal(old.Subject, next.Subject) {
		kept := slices.Concat(old.Named, old.Joined)
		if next.Decided > old.Decided {
			kept = without(kept, next.Apart)
		} else if next.Decided < old.Decided {
			next.Named, next.Joined = without(next.Named, old.Apart), without(next.Joined, old.Apart)
		}
		next.Joined = slices.Concat(next.Joined, kept)
		next.Apart, next.Decided = slices.Concat(next.Apart, old.Apart), max(next.Decided, old.Decided)
	}
	next.Named = without(next.Named, next.Subject)
	next.Joined = without(next.Joined, slices.Concat(next.Subject, next.Named))
	if next.Apart != nil {
		next.Apart = without(next.Apart, next.Keys())
	}
	return next
}

// without is a sorted set of the keys that are not among the others.
func without(keys, others []string) []string {
	drop := make(map[string]bool, len(others))
	for _, key := range others {
		drop[key] = true
	}
	var kept []string
	for i, key := range keys {
		if !drop[key] {
			kept = slices.Grow(kept, len(keys)-i)
			kept = append(kept, key)
		}
	}
	slices.Sort(kept)
	return slices.Compact(kept)
}
