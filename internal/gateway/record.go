package gateway

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/metrics"
)

// Trail is where Accesses are recorded.
type Trail interface {
	Record(context.Context, *audit.Access) error
}

// recorder keeps the events of changes that were made just as the trail failed.
// Until those are on record, no further change is let in, so they are few.
type recorder struct {
	trail    Trail
	meter    *metrics.Meter
	announce bool

	mu      sync.Mutex
	pending []audit.Access
	behind  atomic.Bool
}

func (r *recorder) record(ctx context.Context, access *audit.Access, done bool) error {
	err := r.catchUp(ctx)
	if err == nil {
		err = r.trail.Record(ctx, access)
	}
	if err != nil && done {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.pending = append(r.pending, *access)
		r.behind.Store(true)
	}
	if err == nil {
		r.meter.Recorded(access)
	}
	return err
}

// beforeChange lets a request that may change something go ahead. With announce,
// it first goes on record, so that no crash can leave a change without an event.
func (r *recorder) beforeChange(ctx context.Context, e *exchange.Exchange) error {
	if !r.announce {
		return r.catchUp(ctx)
	}
	access := e.Access
	access.Kind, access.Caller, access.Status = "begun", e.Caller, http.StatusAccepted
	return r.record(ctx, &access, false)
}

// catchUp records what is pending, or says why it cannot.
func (r *recorder) catchUp(ctx context.Context) error {
	if !r.behind.Load() {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for ; len(r.pending) > 0; r.pending = r.pending[1:] {
		if err := r.trail.Record(ctx, &r.pending[0]); err != nil {
			return err
		}
	}
	r.behind.Store(false)
	return nil
}

// Flush makes a last try at the events that could not be recorded.
func (g *Gateway) Flush(ctx context.Context) error { return g.recorder.catchUp(ctx) }
