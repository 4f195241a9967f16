// Package cache is a concurrent cache of bounded size, on otter.
//
// Otter's types stay behind an interface. Where a struct holds one of them,
// every package that imports the struct compiles all of otter's generic code
// again, which takes longer than the rest of the project together.
package cache

import "github.com/maypok86/otter/v2"

// Cache forgets what is least used, once its values weigh too much.
type Cache[K comparable, V any] struct{ store store }

type store interface {
	GetIfPresent(key any) (any, bool)
	Set(key, value any) (any, bool)
	SetIfAbsent(key, value any) (any, bool)
	Invalidate(key any) (any, bool)
}

// New returns a Cache of about so many bytes, as size counts them.
func New[K comparable, V any](bytes int, size func(K, V) int) Cache[K, V] {
	return Cache[K, V]{newStore(bytes, func(key, value any) uint32 { return uint32(min(size(key.(K), value.(V)), bytes)) })}
}

//go:noinline
func newStore(bytes int, size func(key, value any) uint32) store {
	return otter.Must(&otter.Options[any, any]{MaximumWeight: uint64(bytes), Weigher: size})
}

// Get returns the key's value, if it has one.
func (c Cache[K, V]) Get(key K) (V, bool) {
	found, _ := c.store.GetIfPresent(key)
	value, ok := found.(V)
	return value, ok
}

// Set gives the key a value.
func (c Cache[K, V]) Set(key K, value V) { c.store.Set(key, value) }

// Keep gives the key a value unless it has one, and returns the one that it now has.
func (c Cache[K, V]) Keep(key K, value V) V {
	kept, _ := c.store.SetIfAbsent(key, value)
	return kept.(V)
}

// Forget drops a key.
func (c Cache[K, V]) Forget(key K) { c.store.Invalidate(key) }
