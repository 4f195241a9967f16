package indexer

import (
	"context"
	"crypto/rand"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

// copyDelay is how long the copy waits for a build that reads no further page.
const copyDelay = 2 * time.Second

// Run keeps the index current until ctx ends. Every node runs it, and the one
// that holds the lease does the work.
//
// The feed is polled five times in max_staleness, and the lease lasts half of
// it, so another node takes over from a dead one before the index is stale.
func (x *Index) Run(ctx context.Context) {
	r := runner{Index: x, tick: x.MaxStaleness / 5, ttl: x.MaxStaleness / 2}
	var loops sync.WaitGroup
	followed := make(chan struct{})
	loops.Go(func() {
		r.follow(ctx)
		close(followed)
		if sleep(ctx, r.tick) == nil {
			every(ctx, r.tick, r.follow)
		}
	})
	loops.Go(func() {
		if x.awaitBuild(followed); !x.NoDirect {
			every(ctx, r.tick, x.keepCopy)
		}
	})
	loops.Go(func() { every(ctx, r.tick, r.sweepWhenDue) })
	loops.Go(func() { every(ctx, x.MaxStaleness/2, x.settleDoubts) })
	loops.Go(func() { every(ctx, r.tick, x.workOffBacklog) })
	loops.Go(func() { every(ctx, r.tick, x.payDebts) })
	loops.Go(func() { every(ctx, r.tick, x.tellDebts) })
	loops.Wait()
	r.resign(ctx)
}

// awaitBuild holds the first copy back while this node's build gets on. The copy asks
// the server for the same, so it would be ready no sooner, and would slow the build.
func (x *Index) awaitBuild(done <-chan struct{}) {
	for pages := int64(-1); pages != x.builtPages.Load(); {
		pages = x.builtPages.Load()
		select {
		case <-done:
			return
		case <-time.After(copyDelay):
		}
	}
}

type runner struct {
	*Index
	tick, ttl  time.Duration
	feed       *feed
	generation string
	failure    string      // the last one logged
	leading    atomic.Bool // and the index is complete
	sweepNow   atomic.Bool
}

func every(ctx context.Context, interval time.Duration, do func(context.Context)) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		do(ctx)
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func (r *runner) follow(ctx context.Context) {
	lease, err := r.Store.Lease(ctx, r.holder, r.ttl)
	r.leaseFails.Store(err != nil)
	if err = unreachable(err); err == nil && lease.Held {
		if err = r.renewing(ctx, func() error { return r.advance(ctx, lease) }); err != nil {
			r.resign(ctx) // another node may be better placed
		}
	}
	r.leading.Store(err == nil && lease.Held)
	switch {
	case ctx.Err() != nil:
	case err != nil && err.Error() != r.failure:
		r.failure = err.Error()
		r.Log.Error("the consent index cannot be kept current", "error", err)
	case err == nil && lease.Held && r.failure != "":
		r.failure = ""
		r.Log.Info("the consent index is current again")
	}
}

// advance builds the index if there is none, and polls the feed.
func (r *runner) advance(ctx context.Context, lease consentstore.Lease) error {
	if lease.Generation != r.generation {
		// After a failover, the feed cannot bring back a lost deletion.
		r.sweepNow.Store(r.generation != "")
		r.feed, r.generation = newFeed(r.Index), lease.Generation
	}
	since, err := time.Parse(time.RFC3339Nano, lease.Cursor)
	if err != nil {
		r.leading.Store(false)
		if r.failure == "" { // or it would be said at every try
			r.Log.Info("building the consent index")
		}
		if since, err = r.sweep(ctx, true); err != nil {
			return err
		}
		r.sweepNow.Store(false)
		r.claimSweep(ctx)
		renewed, err := r.Store.Lease(ctx, r.holder, r.ttl)
		if err != nil {
			return unreachable(err)
		}
		lease.At = renewed.At
	}
	next, err := r.feed.poll(ctx, since)
	if err != nil {
		return err
	}
	return unreachable(r.Store.Advance(ctx, lease, next.UTC().Format(time.RFC3339Nano)))
}

// renewing keeps the lease while work runs. Losing it does no harm but to
// repeat work, since writes to the index commute.
func (r *runner) renewing(ctx context.Context, work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for {
		select {
		case err := <-done:
			return err
		case <-time.After(r.tick):
			_, _ = r.Store.Lease(ctx, r.holder, r.ttl)
		}
	}
}

func (r *runner) resign(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_, _ = r.Store.Lease(ctx, r.holder, 0) // or else it runs out
}

// claimSweep is a timer that all nodes share, and that restarts do not reset.
func (r *runner) claimSweep(ctx context.Context) bool {
	claim := rand.Text()
	winner, err := r.Store.Share(ctx, "sweep", []byte(claim), r.SweepInterval)
	return err == nil && string(winner) == claim
}

func (r *runner) sweepWhenDue(ctx context.Context) {
	if !r.leading.Load() || !r.sweepNow.Swap(false) && !r.claimSweep(ctx) {
		return
	}
	if _, err := r.sweep(ctx, false); err != nil && ctx.Err() == nil {
		r.Log.Error("the sweep failed, and waits for its next turn", "error", err)
	}
}
