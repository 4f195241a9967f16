// Package indexer keeps the consent index true to the FHIR server: it builds
// it, writes changes through, follows the change feed and sweeps.
package indexer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Options configure an Index. A duration that is zero takes its default.
type Options struct {
	Server *upstream.Server
	Store  consentstore.Store
	// Bases are the bases known to be local, the server's among them.
	Bases fhir.Bases
	// EIDSystem is the identifier system whose values join records.
	EIDSystem     string
	MaxStaleness  time.Duration
	FeedOverlap   time.Duration
	SweepInterval time.Duration
	// NoDirect refuses whenever the index cannot be trusted.
	NoDirect bool
	// DirectConcurrency is how many look-ups may ask the FHIR server at a time.
	DirectConcurrency int
	// CopySize is how many Consents that cannot be searched for this node keeps. It
	// also bounds what the node remembers of all Consents.
	CopySize int
	// Previous is the Index that this one replaces in the same process, if any.
	Previous *Index
	Log      *slog.Logger
}

// DefaultMaxStaleness is how soon a change made on the FHIR server holds.
const DefaultMaxStaleness = 5 * time.Second

// Index is one node's view of the consent index.
type Index struct {
	Options
	holder      string
	unsupported *sync.Map // the queries that the server has turned down
	doubts      chan doubt
	matcher     *match.Matcher
	backlog     backlog
	locks       consentstore.Store // within this node
	mirror      *mirror
	debts       *debts
	staleSince  atomic.Pointer[time.Time] // as look-ups have found the index
	builtPages  atomic.Int64              // of large builds
	hurrying    atomic.Bool               // a large build is under way
	leaseFails  atomic.Bool
	slots       chan struct{} // of direct look-ups
	ahead       atomic.Int64  // how far the server's clock is ahead of this node's, at least
}

// New returns an Index, which decides nothing until some node has Run.
func New(o Options) *Index {
	o.MaxStaleness = cmp.Or(o.MaxStaleness, DefaultMaxStaleness)
	o.FeedOverlap = cmp.Or(o.FeedOverlap, time.Minute)
	o.SweepInterval = cmp.Or(o.SweepInterval, 15*time.Minute)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	o.DirectConcurrency, o.CopySize = cmp.Or(o.DirectConcurrency, 8), cmp.Or(o.CopySize, 100_000)
	o.Store = &breaker{Store: o.Store}
	x := &Index{
		Options: o, holder: rand.Text(), doubts: make(chan doubt, 1024),
		unsupported: &sync.Map{}, locks: consentstore.NewMemory(), mirror: newMirror(), slots: make(chan struct{}, o.DirectConcurrency),
		debts: &debts{own: map[string]debt{}},
	}
	if o.Previous != nil { // it has the same Store, and so the same server
		x.debts = o.Previous.debts
	}
	if p := o.Previous; p != nil && slices.Equal(p.Bases, o.Bases) && p.CopySize == o.CopySize && !p.NoDirect {
		x.mirror, x.locks, x.unsupported = p.mirror, p.locks, p.unsupported
	}
	x.Previous = nil
	return x
}

// ErrUndecided is among the causes of a Lookup that could not find out what the Consents say.
var ErrUndecided = errors.New("the Consents cannot be found out")

// Lookup returns the Consents that cover each key. It costs one round trip to the
// Store. If the index cannot be trusted it asks the FHIR server, and returns a
// Refusal where that would not give the same answer.
func (x *Index) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, error) {
	found, status, err := x.Store.Lookup(ctx, keys)
	distrust := x.distrust(status, err)
	if distrust != nil && err == nil && len(keys) > 0 && x.giveWay(ctx, status) {
		found, status, err = x.Store.Lookup(ctx, keys)
		distrust = x.distrust(status, err)
	}
	if distrust == nil {
		return found, nil
	}
	if found, err = x.lookUpDirectly(ctx, keys); err != nil {
		return nil, undecided(ctx, distrust, err)
	}
	return found, nil
}

func undecided(ctx context.Context, distrust *fhir.Refusal, direct error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	distrust.Message += " The FHIR server cannot be asked in its place."
	// The causes are text, so that none is taken for the state of a resource.
	return distrust.Because(fmt.Errorf("%w: %s", ErrUndecided, errors.Join(distrust.Cause, direct).Error()))
}

// distrust says why an answer of the Store proves nothing, if it does not.
func (x *Index) distrust(status consentstore.Status, err error) *fhir.Refusal {
	switch {
	case err != nil:
		return fhir.AsRefusal(unreachable(err))
	case !status.Complete:
		return fhir.Unavailable("index-incomplete", "The consent index is being built.")
	case status.Age > x.MaxStaleness:
		return fhir.Unavailable("index-stale",
			"The consent index has not caught up with the FHIR server within max_staleness, %s.", x.MaxStaleness)
	case x.staleSince.Load() != nil:
		x.staleSince.Store(nil)
	}
	return nil
}

// Ready reports why the gateway cannot decide, if it cannot.
func (x *Index) Ready(ctx context.Context) error {
	_, err := x.Lookup(ctx, nil)
	return err
}

// Trusted reports why the index itself cannot be used, if it cannot.
func (x *Index) Trusted(ctx context.Context) error {
	_, status, err := x.Store.Lookup(ctx, nil)
	if distrust := x.distrust(status, err); distrust != nil {
		return distrust
	}
	return nil
}

func unreachable(err error) error {
	if err == nil {
		return nil
	}
	return fhir.Unavailable("index-unreachable", "The consent index cannot be reached.").Because(err)
}

// storeFailed reports whether err came from the Store, and not from the FHIR server.
func storeFailed(ctx context.Context, err error) bool {
	return err != nil && ctx.Err() == nil && fhir.AsRefusal(err).Reason == "index-unreachable"
}

// Follows reports whether writes of a resource type change the index.
func Follows(resourceType string) bool {
	return resourceType == "Consent" || resourceType == "Patient" || resourceType == "Person"
}

// turnedDown notes that the server does not support a query, and says so once.
func (x *Index) turnedDown(query, consequence string) {
	if _, known := x.unsupported.Swap(query, time.Now()); !known {
		x.Log.Warn("the FHIR server does not support "+query, "consequence", consequence)
	}
}

func (x *Index) hasHistory(resourceType string) bool {
	_, refused := x.unsupported.Load(resourceType + "/_history")
	return !refused
}

// supports forgets a refusal after a while, in case it came from a server that
// was starting or a proxy in between.
func (x *Index) supports(query string) bool {
	at, known := x.unsupported.Load(query)
	return !known || time.Since(at.(time.Time)) > x.FeedOverlap/2
}
