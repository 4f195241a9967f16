package indexer

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

const probeLimit = 500 * time.Millisecond

var errSilent = errors.New("the store does not answer")

// A breaker fails at once while its Store does not answer, so that requests do
// not each wait out a timeout before they do without it.
type breaker struct {
	consentstore.Store
	silent, probing atomic.Bool
}

// watch has the Store probed after a failure, until it answers or refuses promptly.
func (b *breaker) watch(err error) error {
	if err != nil && b.probing.CompareAndSwap(false, true) {
		go b.probe()
	}
	return err
}

func (b *breaker) probe() {
	defer b.probing.Store(false)
	for silent := true; silent; b.silent.Store(silent) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(context.Background(), probeLimit)
		_, _, err := b.Store.Lookup(ctx, nil)
		cancel()
		silent = err != nil && time.Since(began) >= probeLimit
	}
}

func (b *breaker) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, consentstore.Status, error) {
	if b.silent.Load() {
		return nil, consentstore.Status{}, errSilent
	}
	found, status, err := b.Store.Lookup(ctx, keys)
	return found, status, b.watch(err)
}

func (b *breaker) Get(ctx context.Context, ids []string) (map[string]consentstore.Record, error) {
	if b.silent.Load() {
		return nil, errSilent
	}
	found, err := b.Store.Get(ctx, ids)
	return found, b.watch(err)
}

func (b *breaker) Put(ctx context.Context, records []consentstore.Record) error {
	if b.silent.Load() {
		return errSilent
	}
	return b.watch(b.Store.Put(ctx, records))
}

func (b *breaker) Lease(ctx context.Context, holder string, ttl time.Duration) (consentstore.Lease, error) {
	if b.silent.Load() {
		return consentstore.Lease{}, errSilent
	}
	lease, err := b.Store.Lease(ctx, holder, ttl)
	return lease, b.watch(err)
}

func (b *breaker) Share(ctx context.Context, name string, value []byte, ttl time.Duration) ([]byte, error) {
	if b.silent.Load() {
		return nil, errSilent
	}
	shared, err := b.Store.Share(ctx, name, value, ttl)
	return shared, b.watch(err)
}

func (b *breaker) Lock(ctx context.Context, names []string, holder string, ttl time.Duration) (bool, error) {
	if b.silent.Load() {
		return false, errSilent
	}
	got, err := b.Store.Lock(ctx, names, holder, ttl)
	return got, b.watch(err)
}
