package buffer

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
)

// patience is how long a request waits for room, in all.
const patience = time.Second

// Budget bounds the memory that all requests hold together.
type Budget struct {
	limit int64
	held  atomic.Int64
}

// NewBudget returns a Budget of so many bytes.
func NewBudget(limit int64) *Budget { return &Budget{limit: limit} }

// Held is how much of the Budget is in use.
func (b *Budget) Held() int64 { return b.held.Load() }

// Share is one request's part of a Budget. Once closed it counts nothing, so
// work that outlives the request cannot use the Budget up.
type Share struct {
	Budget *Budget

	mu     sync.Mutex
	held   int64
	closed bool
	waited atomic.Int64
}

// Take waits briefly until n more bytes fit, and refuses if they do not.
func (s *Share) Take(ctx context.Context, n int64) error {
	// Polling lets small requests pass one that waits for much.
	const poll = 5 * time.Millisecond
	for !s.add(n, false) {
		if s.waited.Add(int64(poll)) > int64(patience) || ctx.Err() != nil {
			return fhir.Unavailable("memory-busy", "The gateway holds as many answers as its memory_budget allows. Try again, or ask for less at a time.")
		}
		time.Sleep(poll)
	}
	return nil
}

// add lets a request that is alone take any amount, or it could never be served.
func (s *Share) add(n int64, force bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.closed {
		all := s.Budget.held.Load()
		if !force && all+n > s.Budget.limit && all > s.held {
			return false
		}
		if s.Budget.held.CompareAndSwap(all, all+n) {
			s.held += n
			break
		}
	}
	return true
}

// Overdraw takes n bytes whether or not they fit, for what cannot be refused.
func (s *Share) Overdraw(n int64) { s.add(n, true) }

// Return gives n bytes back early.
func (s *Share) Return(n int64) { s.add(-n, true) }

// Close gives back all that the request holds.
func (s *Share) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.Budget.held.Add(-s.held)
	s.held, s.closed = 0, true
}
