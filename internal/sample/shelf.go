package sample

import (
	"strconv"
	"sync"
)

// A shelf keeps the latest values put on it, so that a long run does not grow.
type shelf[T any] struct {
	mu    sync.Mutex
	last  int
	items map[string]T
}

const shelfSize = 2000

func (s *shelf[T]) put(item T) (id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.items == nil {
		s.items = map[string]T{}
	}
	s.last++
	delete(s.items, strconv.Itoa(s.last-shelfSize))
	id = strconv.Itoa(s.last)
	s.items[id] = item
	return id
}

func (s *shelf[T]) get(id string) T {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.items[id]
}
