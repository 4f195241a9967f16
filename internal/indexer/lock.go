package indexer

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
)

const (
	// lockTTL is how long the locks of a node that has died hold up the others.
	lockTTL     = 5 * time.Second
	maxLockWait = 2 * time.Minute
)

// Lock waits until the caller alone holds all of the names: on any node, or on
// this one while the Store fails, since an opt-out that is stored twice is better
// than one that is refused. The context that it returns ends if another takes them.
func (x *Index) Lock(ctx context.Context, names ...string) (held context.Context, release func(), err error) {
	holder := rand.Text()
	take := func() bool {
		if got, _ := x.locks.Lock(ctx, names, holder, lockTTL); !got {
			return false
		}
		got, err := x.Store.Lock(ctx, names, holder, lockTTL)
		if !got && err == nil {
			_, _ = x.locks.Lock(ctx, names, holder, 0)
		}
		return got || err != nil
	}
	for began, pause := time.Now(), time.Millisecond; !take(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Since(began) > maxLockWait {
			return nil, nil, fhir.Unavailable("person-busy", "Other requests about this person have not finished in %s.", maxLockWait)
		}
		if err := sleep(ctx, pause); err != nil {
			return nil, nil, err
		}
	}
	held, stop := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		defer stop()
		// Not under held: a renewal that was abandoned could land after the release.
		for sleep(held, lockTTL/5) == nil {
			if !take() {
				return
			}
		}
	})
	return held, func() {
		stop()
		renewing.Wait()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_, _ = x.Store.Lock(ctx, names, holder, 0) // or else they run out
		_, _ = x.locks.Lock(ctx, names, holder, 0)
	}, nil
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
