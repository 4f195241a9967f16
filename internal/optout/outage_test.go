package optout_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
)

type unreadable struct {
	consentstore.Store
	down atomic.Bool
}

func (u *unreadable) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, consentstore.Status, error) {
	if u.down.Load() {
		return nil, consentstore.Status{}, errors.New("down")
	}
	return u.Store.Lookup(ctx, keys)
}

func TestWithoutTheIndexAnOptOutDoesNotRestOnAJoin(t *testing.T) {
	store := &unreadable{Store: consentstore.NewMemory()}
	n := start(t, gatewaytest.Options{Store: store, Index: indexer.Options{MaxStaleness: 200 * time.Millisecond}}, optout.Settings{})
	n.direct.Put(patient("a"), patient("b", ada, home, `"link":[{"type":"seealso","other":{"reference":"Patient/a"}}]`),
		consent("c", "a", `"provision":{"type":"deny"}`))
	store.down.Store(true)
	gatewaytest.Eventually(t, "the node asks directly", func() bool { return n.Index.Ready(t.Context()) == nil })
	request := body(`"resourceType":"Patient"`, ada, home)
	n.optOut(request, "created")
	n.optOut(request, "conflict")
	n.wantStored("Consent?patient=Patient/b", 1)
}
