package testrig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// OIDCOptions describe a provider's one client, and its users.
type OIDCOptions struct {
	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"` // "" for a public client
	RedirectURIs []string `json:"redirect_uris"`
	// Audience is that of access tokens, which are JWTs. It must be a URL.
	Audience string   `json:"audience"`
	Scopes   []string `json:"scopes"` // that access tokens may have
	// Users are the claims, in access and ID tokens alike, by sub.
	Users map[string]map[string]any `json:"users"`
}

// OIDC is npm's oidc-provider on loopback. It has the authorization code flow,
// and insists on PKCE. Its page asks for a user's sub in input[name=login], and
// has one button.
type OIDC struct {
	Issuer string

	t       testing.TB
	options OIDCOptions
}

// StartOIDC starts a provider, which ends with the test.
func StartOIDC(t testing.TB, options OIDCOptions) *OIDC {
	t.Helper()
	node, err := exec.LookPath("node")
	if err != nil || !exists(clientFile("node_modules/installed.json")) {
		Missing(t, "oidc-provider", "run tests/clients/install (needs npm and Node.js 20.18 or later)")
	}
	port := FreePort(t)
	argument, err := json.Marshal(struct {
		OIDCOptions
		Port int `json:"port"`
	}{options, port})
	if err != nil {
		t.Fatal(err)
	}
	o := &OIDC{Issuer: fmt.Sprint("http://127.0.0.1:", port), t: t, options: options}
	answers := launch.Answers(o.Issuer + "/.well-known/openid-configuration")
	p, err := serve(launch.Command(t.TempDir(), node, clientFile("oidc_provider.mjs"), string(argument)), 2*time.Minute, func(string) bool { return answers() })
	if err != nil {
		t.Fatalf("starting oidc-provider: %v", err)
	}
	t.Cleanup(p.Kill)
	return o
}

// Rotate has a new key sign. The earlier ones are still published.
func (o *OIDC) Rotate() { o.control("rotate") }

// Retire stops publishing all keys but the newest.
func (o *OIDC) Retire() { o.control("retire") }

func (o *OIDC) control(action string) {
	o.t.Helper()
	res, err := http.PostForm(o.Issuer+"/test/"+action, nil)
	if err != nil {
		o.t.Fatal(err)
	}
	_ = res.Body.Close()
}

// Authorize is a user's browser, from an authorization request to the address
// that the provider sends it back to, which it returns and does not open.
func (o *OIDC) Authorize(request, user string) *url.URL {
	o.t.Helper()
	jar, _ := cookiejar.New(nil) // it has no way to fail
	browser := &http.Client{Jar: jar, CheckRedirect: func(r *http.Request, _ []*http.Request) error {
		if !strings.HasPrefix(r.URL.String(), o.Issuer+"/") {
			return http.ErrUseLastResponse
		}
		return nil
	}}
	res, err := browser.Get(request)
	if err != nil {
		o.t.Fatal(err)
	}
	if _ = res.Body.Close(); res.StatusCode == http.StatusOK {
		if res, err = browser.PostForm(res.Request.URL.String(), url.Values{"login": {user}}); err != nil {
			o.t.Fatal(err)
		}
		_ = res.Body.Close()
	}
	back, err := res.Location()
	if err != nil {
		o.t.Fatalf("oidc-provider did not send %s back: %s", user, res.Status)
	}
	return back
}

// Login signs a user in with the code flow and PKCE.
func (o *OIDC) Login(user string, scopes ...string) (accessToken, idToken string) {
	o.t.Helper()
	config := oauth2.Config{
		ClientID: o.options.ClientID, ClientSecret: o.options.ClientSecret, RedirectURL: o.options.RedirectURIs[0],
		Endpoint: oauth2.Endpoint{AuthURL: o.Issuer + "/auth", TokenURL: o.Issuer + "/token"},
		Scopes:   append([]string{"openid"}, scopes...),
	}
	verifier := oauth2.GenerateVerifier()
	back := o.Authorize(config.AuthCodeURL("state", oauth2.S256ChallengeOption(verifier)), user).Query()
	token, err := config.Exchange(o.t.Context(), back.Get("code"), oauth2.VerifierOption(verifier))
	if err != nil {
		o.t.Fatalf("signing %s in: %s", user, cmp.Or(back.Get("error_description"), err.Error()))
	}
	idToken, _ = token.Extra("id_token").(string)
	return token.AccessToken, idToken
}
