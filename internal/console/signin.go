package console

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
)

const (
	callbackPath   = home + "/callback"
	signInCookie   = "consentgate-sign-in"
	signInLifetime = 15 * time.Minute
	rediscoverAt   = time.Hour
)

// SignIn says how the console is registered with the site's OIDC provider.
type SignIn struct {
	// Issuer is the provider, whose endpoints come by discovery.
	Issuer   string `json:"issuer,omitempty"`
	ClientID string `json:"client_id"`
	// ClientSecret is left out for a public client.
	ClientSecret string `json:"client_secret,omitempty"`
	// Scopes are asked for besides openid. They must bring an access token for this gateway.
	Scopes []string `json:"scopes,omitempty"`
	// Params go with the authorization request and the token request, as resource does.
	Params map[string]string `json:"params,omitempty"`
}

var ownParams = []string{
	"client_id", "client_secret", "code", "code_challenge", "code_challenge_method", "code_verifier",
	"grant_type", "redirect_uri", "response_mode", "response_type", "scope", "state",
}

// provider runs the authorization code flow, with PKCE.
type provider struct {
	SignIn
	client *http.Client

	mu         sync.Mutex
	endpoint   oauth2.Endpoint
	discovered time.Time
}

func newProvider(s SignIn) (*provider, error) {
	if !isSafe(s.Issuer) {
		return nil, errors.New("the issuer must be an https URL, or an http one on loopback")
	}
	if s.ClientID == "" {
		return nil, errors.New("client_id is required")
	}
	for name := range s.Params {
		if slices.Contains(ownParams, name) {
			return nil, fmt.Errorf("param %s is one that the console sets itself", name)
		}
	}
	// A redirect would take the code and the secret elsewhere.
	return &provider{SignIn: s, client: &http.Client{
		Timeout: 15 * time.Second, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// isSafe reports whether secrets may be sent to or from a URL.
func isSafe(address string) bool {
	u, err := url.Parse(address)
	return err == nil && caller.Confidential(u)
}

func (p *provider) discover() (endpoint oauth2.Endpoint, err error) {
	document, err := caller.Discover(p.Issuer)
	if err != nil {
		return endpoint, err
	}
	var metadata struct {
		Authorization string   `json:"authorization_endpoint"`
		Token         string   `json:"token_endpoint"`
		Methods       []string `json:"token_endpoint_auth_methods_supported"`
	}
	if json.Unmarshal(document, &metadata) != nil || !isSafe(metadata.Authorization) || !isSafe(metadata.Token) {
		return endpoint, errors.New("the discovery document lacks an https authorization_endpoint or token_endpoint")
	}
	// The style is never found by trial: a code is good for one request.
	endpoint = oauth2.Endpoint{AuthURL: metadata.Authorization, TokenURL: metadata.Token, AuthStyle: oauth2.AuthStyleInParams}
	if p.ClientSecret != "" && (metadata.Methods == nil || slices.Contains(metadata.Methods, "client_secret_basic")) {
		endpoint.AuthStyle = oauth2.AuthStyleInHeader
	}
	return endpoint, nil
}

func (p *provider) config(origin string) (*oauth2.Config, error) {
	if !isSafe(origin) {
		return nil, fhir.Forbidden("console-insecure", "The console needs https. If a proxy in front of the gateway provides it, set public_url.")
	}
	p.mu.Lock()
	endpoint, due := p.endpoint, time.Since(p.discovered) > rediscoverAt
	p.mu.Unlock()
	if due {
		var err error
		if endpoint, err = p.discover(); err != nil {
			return nil, fhir.Unavailable("issuer-unavailable", "The sign-in provider cannot be reached, or does not describe itself. The gateway's log has the cause.").Because(err)
		}
		p.mu.Lock()
		p.endpoint, p.discovered = endpoint, time.Now()
		p.mu.Unlock()
	}
	scopes := append([]string{"openid"}, slices.DeleteFunc(slices.Clone(p.Scopes), func(scope string) bool { return scope == "openid" })...)
	return &oauth2.Config{ClientID: p.ClientID, ClientSecret: p.ClientSecret, Endpoint: endpoint, RedirectURL: origin + callbackPath, Scopes: scopes}, nil
}

func (p *provider) with(option oauth2.AuthCodeOption) []oauth2.AuthCodeOption {
	options := []oauth2.AuthCodeOption{option}
	for name, value := range p.Params {
		options = append(options, oauth2.SetAuthURLParam(name, value))
	}
	return options
}

// An attempt is a sign-in under way. It waits in a cookie, so any node can finish it.
type attempt struct {
	State, Verifier string
	// Back is the page to return to, which the console itself served.
	Back string
}

// beginSignIn sends the browser to the provider.
func (c *Console) beginSignIn(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
	config, err := c.provider.config(call.Origin)
	if err != nil {
		return nil, err
	}
	a := attempt{State: rand.Text(), Verifier: oauth2.GenerateVerifier(), Back: call.Request.URL.RequestURI()}
	if len(a.Back) > 800 { // with more, the Sealer would need the Store
		a.Back = home
	}
	sealed, err := c.Sealer.Seal(ctx, "console sign-in v1", a, signInLifetime)
	if err != nil {
		return nil, err
	}
	answer := redirect(config.AuthCodeURL(a.State, c.provider.with(oauth2.S256ChallengeOption(a.Verifier))...))
	setCookie(answer, call.Origin, signInCookie, sealed, signInLifetime)
	return answer, nil
}

// finishSignIn takes the provider's code.
func (c *Console) finishSignIn(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
	call.Audit("console-sign-in", nil, "", nil)
	query := call.Request.URL.Query()
	var a attempt
	if err := c.Sealer.Open(ctx, "console sign-in v1", cookie(call, signInCookie), &a); err != nil ||
		subtle.ConstantTimeCompare([]byte(a.State), []byte(query.Get("state"))) != 1 {
		return nil, notSignedIn("sign-in-stale", "This sign-in took too long, or did not start in this browser. The console needs cookies.")
	}
	if query.Has("error") || query.Get("code") == "" {
		return nil, notSignedIn("sign-in-refused", "The sign-in provider said no: %.300s", cmp.Or(query.Get("error_description"), query.Get("error"), "it sent no code"))
	}
	config, err := c.provider.config(call.Origin)
	if err != nil {
		return nil, err
	}
	token, err := config.Exchange(context.WithValue(ctx, oauth2.HTTPClient, c.provider.client), query.Get("code"), c.provider.with(oauth2.VerifierOption(a.Verifier))...)
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return nil, notSignedIn("sign-in-refused", "The sign-in provider gave no token: %.300s",
			strings.TrimSpace(cmp.Or(refusal.ErrorCode, refusal.Response.Status)+" "+refusal.ErrorDescription))
	} else if err != nil {
		return nil, fhir.Unavailable("issuer-unavailable", "The sign-in provider cannot be reached. The gateway's log has the cause.").Because(err)
	}
	if err := c.admit(ctx, call, token.AccessToken); err != nil {
		if r := fhir.AsRefusal(err); r.Status == http.StatusUnauthorized {
			return nil, notSignedIn(r.Reason, "The provider's access token is not one that the gateway accepts, so the console's scope or param setting may be wrong. %s", r.Message)
		}
		return nil, err
	}
	answer := redirect(a.Back)
	setCookie(answer, call.Origin, signInCookie, "", 0)
	return answer, c.startSession(ctx, call, answer, token.AccessToken)
}

func notSignedIn(reason, format string, args ...any) error {
	return fhir.Refuse(http.StatusUnauthorized, reason, format, args...)
}
