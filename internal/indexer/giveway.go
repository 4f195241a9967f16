package indexer

import (
	"context"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

// Direct look-ups cost the FHIR server far more than the feed does, and could keep
// it too busy for the feed ever to catch up. So while the index stays stale they
// are held back for a third of the time. Nodes find it stale at much the same
// moment, and so pause together.

// giveWay waits out such a pause, or until the index is trusted. It reports whether it waited.
func (x *Index) giveWay(ctx context.Context, status consentstore.Status) bool {
	if !status.Complete || x.NoDirect || x.leaseFails.Load() {
		return false // it is not the feed that the index waits for
	}
	now := time.Now()
	x.staleSince.CompareAndSwap(nil, &now)
	since, pause := x.staleSince.Load(), min(2*x.MaxStaleness, directWait)
	if since == nil || now.Sub(*since)%(3*pause) < 2*pause {
		return false
	}
	end := now.Add(3*pause - now.Sub(*since)%(3*pause))
	for time.Now().Before(end) && sleep(ctx, pause/20) == nil {
		if x.Trusted(ctx) == nil {
			break
		}
	}
	return true
}
