package caller

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/consentgate/consentgate/internal/fhir"
)

// CheckIssuers says for each issuer's URL why its tokens cannot be checked now, or nil.
func (a *Authenticator) CheckIssuers(ctx context.Context) map[string]error {
	results := map[string]error{}
	for url, issuer := range a.issuers {
		results[url] = a.check(ctx, issuer)
	}
	return results
}

func (a *Authenticator) check(ctx context.Context, issuer *trusted) error {
	if issuer.keys != nil {
		keys, err := issuer.keys.since(ctx, a.now())
		if err != nil {
			return fhir.AsRefusal(err).Cause
		}
		if len(keys.keys) == 0 {
			return fmt.Errorf("it publishes no key for signatures: EC, Ed25519, or RSA of %d bits or more", minRSABits)
		}
	}
	if issuer.introspector == nil {
		return nil
	}
	answer, err := issuer.introspector.answer(ctx, rand.Text())
	if err != nil {
		return fmt.Errorf("introspection: %w", err)
	}
	if c, _ := parseClaims(answer); c["active"] != false {
		return errors.New("introspection: the answer about a made-up token is not JSON with active as false")
	}
	return nil
}
