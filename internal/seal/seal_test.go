package seal_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/seal"
)

func TestATokenOpensOnAnotherNodeForItsPurposeAndLifetimeOnly(t *testing.T) {
	store := consentstore.NewMemory()
	for _, state := range []string{"short", strings.Repeat("long", 2000)} {
		for lifetime, reason := range map[time.Duration]string{time.Hour: "", -time.Hour: "link-expired"} {
			token, err := seal.New(store).Seal(t.Context(), "page", state, lifetime)
			if err != nil || len(token) > 1800 {
				t.Fatal(len(token), err)
			}
			var got string
			err = seal.New(store).Open(t.Context(), "page", token, &got)
			if reason == "" && (err != nil || got != state) || reason != "" && fhir.AsRefusal(err).Reason != reason {
				t.Errorf("lifetime %s: %v", lifetime, err)
			}
			if err := seal.New(store).Open(t.Context(), "export", token, &got); fhir.AsRefusal(err).Reason != "link-invalid" {
				t.Errorf("another purpose: %v", err)
			}
		}
	}
}

type failing struct {
	consentstore.Store
	down bool
}

func (f *failing) Share(ctx context.Context, name string, value []byte, ttl time.Duration) ([]byte, error) {
	if f.down {
		return nil, errors.New("down")
	}
	return f.Store.Share(ctx, name, value, ttl)
}

func TestLinksWorkWhileTheStoreIsDown(t *testing.T) {
	store := &failing{Store: consentstore.NewMemory()}
	first, second := seal.New(store), seal.New(store)
	once, stop := context.WithCancel(t.Context())
	stop()
	first.Run(once)
	second.Run(once)
	store.down = true
	late, secret := seal.New(store), strings.Repeat("s", 32)
	state := strings.Repeat("long", 1000)
	for name, c := range map[string]struct {
		from, to *seal.Sealer
		reason   string
	}{
		"between nodes that had the key":    {first, second, ""},
		"on a node that starts then":        {late, late, ""},
		"from another node to that one":     {first, late, "index-unreachable"},
		"between nodes given one secret":    {seal.WithSecret(store, secret), seal.WithSecret(store, secret), ""},
		"between nodes given other secrets": {seal.WithSecret(store, secret), seal.WithSecret(store, secret+"x"), "link-invalid"},
	} {
		token, err := c.from.Seal(t.Context(), "page", state, time.Hour)
		if err != nil {
			t.Fatal(name, err)
		}
		var got string
		err = c.to.Open(t.Context(), "page", token, &got)
		if c.reason == "" && (err != nil || got != state) || c.reason != "" && fhir.AsRefusal(err).Reason != c.reason {
			t.Errorf("%s: %v", name, err)
		}
	}

	token, _ := late.Seal(t.Context(), "page", 1, time.Hour)
	store.down = false
	late.Run(once)
	if err := late.Open(t.Context(), "page", token, new(int)); err != nil {
		t.Errorf("a link from the outage, afterwards: %v", err)
	}
}

func FuzzOpen(f *testing.F) {
	sealer := seal.New(consentstore.NewMemory())
	token, _ := sealer.Seal(f.Context(), "page", 1, time.Hour)
	f.Add(token[1:])
	f.Add(token + "\n")
	f.Fuzz(func(t *testing.T, other string) {
		if other != token && sealer.Open(t.Context(), "page", other, new(int)) == nil {
			t.Fatal("an altered token opened")
		}
	})
}
