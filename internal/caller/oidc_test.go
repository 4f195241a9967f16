package caller

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestARealProvidersKeysAreFollowedThroughARotation(t *testing.T) {
	const audience = "https://gateway.test/fhir"
	provider := testrig.StartOIDC(t, testrig.OIDCOptions{
		ClientID: "app", RedirectURIs: []string{"https://app.test/back"}, Audience: audience,
		Users: map[string]map[string]any{"ann": {"roles": []string{Reader}}},
	})
	a, err := NewAuthenticator(Options{Issuers: []Issuer{{URL: provider.Issuer, Audiences: []string{audience}}}})
	if err != nil {
		t.Fatal(err)
	}
	expect := func(what, token, reason string) {
		t.Helper()
		c, err := a.Bearer(t.Context(), token)
		if refusal, refused := errors.AsType[*fhir.Refusal](err); refused && refusal.Reason == reason {
			return
		}
		if err != nil || reason != "" || c.Subject != "ann" || !slices.Equal(c.Roles, []string{Reader}) {
			t.Fatalf("%s: got %+v, %v; want the refusal %q", what, c, err, reason)
		}
	}
	old, idToken := provider.Login("ann")
	expect("the first token", old, "")
	expect("an ID token", idToken, "token-audience")

	provider.Rotate()
	fresh, _ := provider.Login("ann")
	expect("a token under the new key", fresh, "")
	expect("the first token, while its key is published", old, "")

	provider.Retire()
	later := func() time.Time { return time.Now().Add(6 * time.Minute) }
	a.now, a.issuers[provider.Issuer].keys.now = later, later
	expect("the first token, once its key is gone", old, "token-key")
	expect("the token under the key that stayed", fresh, "")
}
