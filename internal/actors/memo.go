package actors

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/consentgate/consentgate/internal/cache"
)

// dated is a value that shows every change made before asOf.
type dated[V any] struct {
	value V
	asOf  time.Time
}

// memo is a bounded cache whose readers each say how fresh a value must be.
type memo[V any] struct {
	cache   cache.Cache[string, dated[V]]
	flights singleflight.Group
}

func newMemo[V any](size func(V) int) *memo[V] {
	return &memo[V]{cache: cache.New(cacheBytes, func(key string, d dated[V]) int { return 128 + len(key) + size(d.value) })}
}

// get returns a value as of since or later. One load runs for a key at a time,
// and goes on when its readers leave. Failures are not remembered.
func (m *memo[V]) get(ctx context.Context, key string, since time.Time, load func() (dated[V], error)) (dated[V], error) {
	known, ok := m.cache.Get(key)
	// A load that was already under way may have begun too early.
	for !ok || known.asOf.Before(since) {
		flight := m.flights.DoChan(key, func() (any, error) {
			loaded, err := guarded(load)
			if err == nil {
				m.cache.Set(key, loaded)
			}
			return loaded, err
		})
		select {
		case <-ctx.Done():
			return dated[V]{}, ctx.Err()
		case result := <-flight:
			if result.Err != nil {
				return dated[V]{}, result.Err
			}
			known, ok = result.Val.(dated[V])
		}
	}
	return known, nil
}

// guarded is for work outside a request, where a panic would end the process.
func guarded[V any](work func() (V, error)) (value V, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic while looking up actors: %v", p)
		}
	}()
	return work()
}
