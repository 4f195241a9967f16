package buffer

import (
	"context"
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

// Share is one request's part of a Budget. A nil Share takes anything.
type Share struct {
	Budget       *Budget
	held, waited atomic.Int64
}

// Take waits briefly until n more bytes fit, and refuses if they do not. A
// request that is alone may take any amount, or it could never be served.
func (s *Share) Take(ctx context.Context, n int64) error {
	if s == nil {
		return nil
	}
	// Polling lets small requests pass one that waits for much.
	const poll = 5 * time.Millisecond
	for {
		held := s.Budget.held.Load()
		if held+n <= s.Budget.limit || held <= s.held.Load() {
			if s.Budget.held.CompareAndSwap(held, held+n) {
				s.held.Add(n)
				return nil
			}
			continue
		}
		if s.waited.Add(int64(poll)) > int64(patience) || ctx.Err() != nil {
			return fhir.Unavailable("memory-busy", "The gateway holds as many answers as its memory_budget allows. Try again, or ask for less at a time.")
		}
		time.Sleep(poll)
	}
}

// Overdraw takes n bytes whether or not they fit, for what cannot be refused.
func (s *Share) Overdraw(n int64) {
	if s != nil {
		s.held.Add(n)
		s.Budget.held.Add(n)
	}
}

// Return gives n bytes back early.
func (s *Share) Return(n int64) { s.Overdraw(-n) }

// Close gives back all that the request holds.
func (s *Share) Close() { s.Budget.held.Add(-s.held.Swap(0)) }
