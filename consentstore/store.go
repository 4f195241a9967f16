// Package consentstore is the consent index: from patient keys to the Consents
// that cover them. A key is `Patient/id` or `system|value`.
//
// The FHIR server is the system of record, and a Store can be lost at any time.
// What it must never do is lose part of its content and still look complete.
package consentstore

import (
	"context"
	"errors"
	"time"
)

// ErrLost means that the Store is no longer the one that a Lease described.
var ErrLost = errors.New("the index was lost or replaced")

// Store holds the index. Its methods are safe for concurrent use, from any
// number of nodes. The package storetest checks an implementation.
type Store interface {
	// Lookup returns the Consents that cover each key, and the Status of the
	// index at that same instant. A key without Consents proves nothing unless
	// the Status is complete and young enough.
	Lookup(ctx context.Context, keys []string) (map[string][]Consent, Status, error)

	// Get returns the Records of those ids that the Store knows.
	Get(ctx context.Context, ids []string) (map[string]Record, error)

	// Put merges each Record into the one of the same id, as Record describes.
	Put(ctx context.Context, records []Record) error

	// Each visits the id of every Record that is in force.
	Each(ctx context.Context, visit func(id string)) error

	// Count is the number of Records that are in force.
	Count(ctx context.Context) (int, error)

	// Lease makes holder the one node that follows the FHIR server for the next
	// ttl, unless another is. A ttl of zero gives the lease up.
	Lease(ctx context.Context, holder string, ttl time.Duration) (Lease, error)

	// Advance declares that the index holds every change made before the Lease
	// was given, and stores the change feed's cursor. A Store that has moved to
	// another server stays incomplete while a node may still trust the one before.
	Advance(ctx context.Context, lease Lease, cursor string) error

	// Share stores value under name for ttl, unless the name has a value
	// already, and returns the value that it now has. A nil value only reads,
	// and gets nil if there is none. Nodes share short-lived state through it.
	Share(ctx context.Context, name string, value []byte, ttl time.Duration) ([]byte, error)

	// Mark reports whether a name is marked. If not, it marks it for at most ttl,
	// unless that is zero. A mark is far smaller than a shared value.
	Mark(ctx context.Context, name string, ttl time.Duration) (had bool, err error)

	// Lock gives holder all of the names for the next ttl, or none if another
	// holder has one of them. A ttl of zero gives up those that holder has.
	Lock(ctx context.Context, names []string, holder string, ttl time.Duration) (bool, error)

	// Close releases the Store's connections.
	Close() error
}

// Consent is a Consent as it bears on one key.
type Consent struct {
	ID string
	// Terms is what policies need of the Consent, as JSON.
	Terms string
	// Named is false when the Consent reaches the key only through another
	// record of the same person.
	Named bool
	// Base is set when the Consent names its patient by an absolute URL.
	Base string
}

// Status says how far the index can be trusted.
type Status struct {
	// Complete is false until a build has finished, and after any loss.
	Complete bool
	// Age is the time since the index was last known to be current.
	Age time.Duration
	// Generation changes whenever what was Put may have been lost. A Put holds
	// on all nodes if the index was trusted before and after it, in one Generation.
	Generation string
}

// Lease is the answer to a request for the lease.
type Lease struct {
	Held bool
	// Cursor is what Advance last stored, or "" if the index needs a build.
	Cursor string
	// Generation and At are the Store's own: which index this is, and its clock.
	Generation string
	At         time.Time
}
