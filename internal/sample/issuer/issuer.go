// Package issuer is a token issuer for the demo and the tests. It signs
// whatever it is asked to, and checks nobody's password.
package issuer

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	neturl "net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
)

const (
	discoveryPath = "/.well-known/openid-configuration"
	jwksPath      = "/jwks.json"
)

// Issuer signs JWTs and serves OIDC discovery and its keys. It is safe for
// concurrent use.
type Issuer struct {
	url    string
	key    atomic.Pointer[jose.JSONWebKey]
	signIn atomic.Pointer[signIn]
}

// New returns an issuer with a fresh key. url is where the caller serves it,
// and is the iss claim of its tokens.
func New(url string) (*Issuer, error) {
	if u, err := neturl.Parse(url); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, fmt.Errorf("issuer %q is not an http or https URL", url)
	}
	i := &Issuer{url: url}
	i.Rotate()
	return i, nil
}

// Rotate replaces the key. Earlier tokens no longer verify against JWKS.
func (i *Issuer) Rotate() {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	i.key.Store(&jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(jose.ES256), Use: "sig"})
}

// JWKS returns the public key as a JSON Web Key Set.
func (i *Issuer) JWKS() []byte {
	return must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{i.key.Load().Public()}}))
}

// Token signs the claims with ES256, filling in iss, iat and an exp one hour
// ahead unless they are given. A claim given as nil is left out. It panics on
// a claim that JSON cannot hold.
func (i *Issuer) Token(claims map[string]any) string {
	now := time.Now()
	all := map[string]any{"iss": i.url, "iat": now.Unix(), "exp": now.Add(time.Hour).Unix()}
	maps.Copy(all, claims)
	maps.DeleteFunc(all, func(_ string, v any) bool { return v == nil })
	key := jose.SigningKey{Algorithm: jose.ES256, Key: i.key.Load()}
	signer := must(jose.NewSigner(key, new(jose.SignerOptions).WithType("JWT")))
	return must(must(signer.Sign(must(json.Marshal(all)))).CompactSerialize())
}

// ServeHTTP serves the discovery document and what it points to.
func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	base, login := strings.TrimSuffix(i.url, "/"), i.signIn.Load()
	switch {
	case strings.HasSuffix(r.URL.Path, discoveryPath):
		document := map[string]any{
			"issuer":                                i.url,
			"jwks_uri":                              base + jwksPath,
			"subject_types_supported":               []string{"public"},
			"id_token_signing_alg_values_supported": []jose.SignatureAlgorithm{jose.ES256},
		}
		if login != nil {
			document["authorization_endpoint"], document["token_endpoint"] = base+authorizePath, base+tokenPath
		}
		_ = json.NewEncoder(w).Encode(document)
	case login != nil && strings.HasSuffix(r.URL.Path, authorizePath):
		login.authorize(w, r)
	case login != nil && strings.HasSuffix(r.URL.Path, tokenPath):
		login.token(w, r, i)
	case strings.HasSuffix(r.URL.Path, jwksPath):
		_, _ = w.Write(i.JWKS())
	default:
		http.NotFound(w, r)
	}
}

// must is for calls that only a programming mistake can make fail.
func must[T any](v T, err error) T {
	if err != nil {
		panic(fmt.Errorf("issuer: %w", err))
	}
	return v
}
