package caller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
	"golang.org/x/sync/singleflight"

	"github.com/consentgate/consentgate/internal/fhir"
)

const introspectionTimeout = 5 * time.Second

// Introspection says how to ask an issuer about a token (RFC 7662, ITI-102).
type Introspection struct {
	URL          string
	ClientID     string
	ClientSecret string
	// TokenURL has the client's credentials traded there for a bearer token,
	// with these Scopes. Without it they are sent as HTTP Basic.
	TokenURL string
	Scopes   []string
	// MaxAge is how long an answer is remembered, and so how late a revocation
	// may be noticed: 5 seconds by default, and not at all if it is negative.
	MaxAge time.Duration
}

type introspector struct {
	Introspection
	client *http.Client
	asking singleflight.Group
	bearer atomic.Pointer[oauth2.Token]
}

func newIntrospector(settings Introspection) (*introspector, error) {
	for _, address := range []string{settings.URL, cmp.Or(settings.TokenURL, settings.URL)} {
		u, err := url.Parse(address)
		if err != nil || u.User != nil || !Confidential(u) {
			return nil, errors.New("an endpoint must be an https URL, or an http one on loopback, with no user name in it")
		}
	}
	if settings.ClientID == "" || settings.ClientSecret == "" {
		return nil, errors.New("client_id and client_secret are required")
	}
	settings.MaxAge = cmp.Or(settings.MaxAge, 5*time.Second)
	// Anyone can send a token, so the load that this puts on the issuer is bounded.
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxConnsPerHost, transport.MaxIdleConnsPerHost = 32, 32
	return &introspector{Introspection: settings, client: &http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// introspect puts the issuer's answer through the checks that a JWT gets.
func (t *trusted) introspect(ctx context.Context, token string, now time.Time) (*verified, error) {
	answer, err := t.introspector.answer(ctx, token)
	if err != nil {
		return nil, issuerSilent(err)
	}
	c, _ := parseClaims(answer) // if it fails, there is no active
	if active, ok := c["active"].(bool); !ok {
		return nil, issuerSilent(errors.New("the answer is not JSON with active as true or false"))
	} else if !active {
		return nil, unauthorized("token-inactive", "The token's issuer says that it is not active.")
	}
	if c["iss"] != nil && c["iss"] != t.URL {
		return nil, unauthorized("token-issuer", "The token's issuer (iss) is not the one that was asked about it.")
	}
	// Issuers call their refresh and ID tokens active too.
	use, _ := c["token_use"].(string)
	kind, _ := c["token_type"].(string)
	if kind = strings.ToLower(cmp.Or(use, kind, "Bearer")); kind != "bearer" && !strings.HasPrefix(kind, "access") {
		return nil, badClaim("token_type", "Bearer")
	}
	c["iss"] = t.URL
	if c["sub"] == nil {
		c["sub"] = c["client_id"] // as IUA names a client that acts for no user
	}
	v := &verified{size: len(answer)}
	if c["exp"] == nil { // ITI-102 forbids remembering such an answer
		err = c.started(now)
	} else if v.expires, err = c.validity(now); v.expires.Sub(now) > t.introspector.MaxAge {
		v.expires = now.Add(t.introspector.MaxAge)
	}
	if err != nil {
		return nil, err
	}
	v.caller, err = t.caller(c)
	return v, err
}

// answer asks once for all the requests that bring one token at one time.
func (i *introspector) answer(ctx context.Context, token string) ([]byte, error) {
	select {
	case result := <-i.asking.DoChan(token, func() (any, error) { return i.ask(token) }):
		return result.Val.([]byte), result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (i *introspector) ask(token string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), introspectionTimeout)
	defer cancel()
	form := url.Values{"token": {token}, "token_type_hint": {"access_token"}}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, i.URL, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, err
	}
	r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Accept": {"application/json"}}
	if err := i.authorize(r); err != nil {
		return nil, err
	}
	res, err := i.client.Do(r)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode == http.StatusUnauthorized {
		i.bearer.Store(nil) // the issuer may have ended it early
	}
	if res.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %d", i.URL, res.StatusCode)
	}
	return readDocument(res.Body)
}

func (i *introspector) authorize(r *http.Request) error {
	if i.TokenURL == "" {
		r.SetBasicAuth(url.QueryEscape(i.ClientID), url.QueryEscape(i.ClientSecret))
		return nil
	}
	bearer := i.bearer.Load()
	if !bearer.Valid() {
		config := clientcredentials.Config{
			ClientID: i.ClientID, ClientSecret: i.ClientSecret, TokenURL: i.TokenURL, Scopes: i.Scopes, AuthStyle: oauth2.AuthStyleInHeader,
		}
		var err error
		bearer, err = config.Token(context.WithValue(r.Context(), oauth2.HTTPClient, i.client))
		if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok { // its text quotes the answer
			return fmt.Errorf("%s answered %d", i.TokenURL, refused.Response.StatusCode)
		} else if err != nil {
			return err
		}
		i.bearer.Store(bearer)
	}
	bearer.SetAuthHeader(r)
	return nil
}

func issuerSilent(cause error) error {
	return fhir.Unavailable("issuer-unavailable", "The token cannot be checked, because its issuer's introspection endpoint gave no usable answer.").Because(cause)
}
