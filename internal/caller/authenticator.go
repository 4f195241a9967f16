package caller

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/consentgate/consentgate/internal/cache"
	"github.com/consentgate/consentgate/internal/fhir"
)

const (
	maxTokenSize    = 64 << 10
	rememberedBytes = 32 << 20 // of tokens; their claims take a few times as much
	anonymous       = "anonymous"
)

// Options say how callers may authenticate.
type Options struct {
	Issuers        []Issuer
	Proxy          *Proxy
	AnonymousRoles []string // for a request with no Authorization header
	// OtherWays is set when callers can also come by a certificate or from the
	// token service, so that neither of the above is needed.
	OtherWays bool
	Log       *slog.Logger
}

// Authenticator turns a request's credentials into a Caller. It is safe for
// concurrent use, and needs no closing.
type Authenticator struct {
	issuers    map[string]*trusted
	all        []*trusted // that have users, in the order given
	proxy      *proxy
	opaque     *trusted // the issuer to ask about a token that is not a JWT
	log        *slog.Logger
	anonymous  *Caller
	remembered cache.Cache[string, *verified]
	now        func() time.Time
}

// verified is a good token. It stays good until it expires or the keys change.
type verified struct {
	caller  *Caller
	expires time.Time
	source  *keySource // nil for a token that was introspected
	keys    *keySet
	size    int // of claims that are not in the token
}

// NewAuthenticator checks the options and reads JWKS files. It uses no network.
func NewAuthenticator(o Options) (*Authenticator, error) {
	if len(o.Issuers) == 0 && len(o.AnonymousRoles) == 0 && o.Proxy == nil && !o.OtherWays {
		return nil, errors.New("there is no way to authenticate: add a jwt issuer, or allow_anonymous ROLE")
	}
	a := &Authenticator{issuers: map[string]*trusted{}, now: time.Now}
	if len(o.AnonymousRoles) > 0 {
		if err := checkRoles(o.AnonymousRoles); err != nil {
			return nil, fmt.Errorf("allow_anonymous: %w", err)
		}
		a.anonymous = &Caller{
			Subject: anonymous, Roles: sortedSet(o.AnonymousRoles),
			Actors: []string{}, Purposes: []string{}, Claims: map[string]any{},
		}
	}
	a.log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	for _, settings := range o.Issuers {
		issuer, err := trust(settings, a.log)
		if err != nil {
			return nil, fmt.Errorf("jwt %s: %w", settings.URL, err)
		}
		if a.issuers[issuer.URL] != nil {
			return nil, fmt.Errorf("jwt %s: the issuer is given twice", issuer.URL)
		}
		if err := a.add(issuer); err != nil {
			return nil, fmt.Errorf("jwt %s: %w", issuer.URL, err)
		}
		a.issuers[issuer.URL] = issuer
		if issuer.introspector != nil {
			if a.opaque != nil {
				return nil, fmt.Errorf("jwt %s: only one issuer may have introspection, or each would be sent the other's tokens", issuer.URL)
			}
			a.opaque = issuer
		}
	}
	if o.Proxy != nil {
		var err error
		if a.proxy, err = newProxy(*o.Proxy); err == nil {
			err = a.add(a.proxy.trusted)
		}
		if err != nil {
			return nil, err
		}
	}
	a.remembered = cache.New(rememberedBytes, func(token string, v *verified) int { return len(token) + v.size })
	return a, nil
}

func (a *Authenticator) add(issuer *trusted) error {
	for _, other := range a.all {
		if err := issuer.distinct(other); err != nil {
			return err
		}
	}
	a.all = append(a.all, issuer)
	return nil
}

// Authenticate finds out who made a request. Its errors are *fhir.Refusal.
func (a *Authenticator) Authenticate(r *http.Request) (*Caller, error) {
	if a.Proxied(r) {
		return a.proxy.authenticate(r)
	}
	headers := r.Header["Authorization"]
	switch {
	case len(headers) == 0 && a.anonymous != nil:
		return a.anonymous, nil
	case len(headers) == 0:
		return nil, unauthorized("credentials-missing", "The request needs the header Authorization: Bearer, with a token.")
	case len(headers) > 1:
		return nil, unauthorized("token-malformed", "The request has more than one Authorization header.")
	}
	scheme, token, _ := strings.Cut(strings.TrimSpace(headers[0]), " ")
	if token = strings.TrimSpace(token); !strings.EqualFold(scheme, "Bearer") || token == "" {
		return nil, unauthorized("token-malformed", "The Authorization header is not Bearer followed by a token.")
	}
	return a.Bearer(r.Context(), token)
}

// Bearer finds out whose token this is. Its errors are *fhir.Refusal.
func (a *Authenticator) Bearer(ctx context.Context, token string) (*Caller, error) {
	if len(token) > maxTokenSize {
		return nil, unauthorized("token-malformed", "The token is larger than %d bytes.", maxTokenSize)
	}
	now := a.now()
	if known, ok := a.remembered.Get(token); ok {
		if now.Before(known.expires) {
			if known.source == nil {
				return known.caller, nil
			}
			keys, err := known.source.current(ctx, now)
			if err != nil {
				return nil, err
			}
			if keys == known.keys {
				return known.caller, nil
			}
		}
		a.remembered.Forget(token)
	}
	fresh, err := a.verify(ctx, token, now)
	if err != nil {
		return nil, err
	}
	if now.Before(fresh.expires) {
		fresh = a.remembered.Keep(token, fresh)
	}
	return fresh.caller, nil
}

// verify leaves the library's errors out of its own, since they quote the token.
func (a *Authenticator) verify(ctx context.Context, token string, now time.Time) (*verified, error) {
	signed, err := jose.ParseSignedCompact(token, asymmetric)
	if err != nil && a.opaque != nil && !a.namesAnotherIssuer(token) {
		return a.opaque.introspect(ctx, token, now)
	}
	if _, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return nil, wrongAlgorithm()
	} else if err != nil {
		return nil, unauthorized("token-malformed", "The token is not a signed JWT.")
	}
	// Until the signature is checked, the claims only choose the issuer.
	claims, err := parseClaims(signed.UnsafePayloadWithoutVerification())
	if err != nil {
		return nil, err
	}
	name, _ := claims["iss"].(string)
	issuer := a.issuers[name]
	if issuer == nil {
		return nil, unauthorized("token-issuer", "The token's issuer (iss) is not one that the gateway trusts. It must match exactly, a trailing slash included.")
	}
	if issuer.keys == nil {
		return issuer.introspect(ctx, token, now)
	}
	keys, err := issuer.checkSignature(ctx, signed, now)
	if err != nil {
		return nil, err
	}
	expires, err := claims.validity(now)
	if err != nil {
		return nil, err
	}
	c, err := issuer.caller(claims)
	if err != nil {
		return nil, err
	}
	if issuer.own {
		if err := a.restoreSubject(c); err != nil {
			return nil, err
		}
	}
	return &verified{caller: c, expires: expires, source: issuer.keys, keys: keys}, nil
}

// namesAnotherIssuer keeps a JWT that is not the introspecting issuer's from being sent to it.
func (a *Authenticator) namesAnotherIssuer(token string) bool {
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 {
		return false
	}
	payload, _ := base64.RawURLEncoding.DecodeString(parts[1]) // if it fails, so does parseClaims
	claims, err := parseClaims(payload)
	return err == nil && claims["iss"] != a.opaque.URL
}

func unauthorized(reason, format string, args ...any) *fhir.Refusal {
	return fhir.Refuse(http.StatusUnauthorized, reason, format, args...)
}

func wrongAlgorithm() error {
	return unauthorized("token-algorithm", "The token's signing algorithm is not one that the gateway accepts.")
}
