// Package token is PCF's Consent Authorization Server. It issues short-lived
// access tokens that carry the decision on one patient's data.
package token

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
)

const (
	tokenPath      = "/oauth/token"
	introspectPath = "/oauth/introspect"
	keysPath       = "/oauth/jwks"
	metadataPath   = "/.well-known/oauth-authorization-server"

	maxTokenSize = 64 << 10 // the most that package caller accepts
	maxFormSize  = maxTokenSize + 16<<10
	storeTimeout = 5 * time.Second
)

// Options are the settings, and the parts of the gateway that the service uses.
type Options struct {
	Settings
	// Callers checks the tokens to be exchanged. New makes it trust the service's own.
	Callers  *caller.Authenticator
	Enforcer *enforce.Enforcer
	// Store is where nodes publish their public keys.
	Store consentstore.Store
	// PublicURL is the default for the issuer.
	PublicURL string
	// BasePath is the FHIR API's, as gateway.BasePath gives it.
	BasePath string
	Log      *slog.Logger
}

// Service is safe for concurrent use, and needs no closing.
type Service struct {
	issuer   string
	base     string // the gateway's FHIR base, which is also its audience
	lifetime time.Duration
	clients  map[string]*client
	keys     keyring
	enforcer *enforce.Enforcer
	callers  *caller.Authenticator
	issued   *caller.Authenticator // trusts only this service, for any of its audiences
}

// New checks the settings and reads their files. It uses no network.
func New(o Options) (*Service, error) {
	s := &Service{issuer: strings.TrimSuffix(strings.TrimSpace(cmp.Or(o.Issuer, o.PublicURL)), "/"), enforcer: o.Enforcer, callers: o.Callers}
	s.base = s.issuer + o.BasePath
	err := checkIssuer(s.issuer)
	if err != nil {
		return nil, err
	}
	if s.lifetime, err = o.lifetime(); err != nil {
		return nil, err
	}
	if s.clients, err = o.clients(); err != nil {
		return nil, err
	}
	if len(o.KeyFiles) == 0 {
		s.keys = &dailyKeys{store: o.Store, issuer: s.issuer, now: time.Now}
	} else if s.keys, err = readKeys(o.KeyFiles); err != nil {
		return nil, err
	}

	audiences := []string{s.base, s.issuer + introspectPath}
	for _, c := range s.clients {
		audiences = slices.Concat(audiences, c.Audiences)
	}
	s.issued = s.callers.ForOwnTokens(o.Log)
	if err := s.issued.TrustOwn(s.issuer, audiences, s.readJWKS); err != nil {
		return nil, err
	}
	if err := s.callers.TrustOwn(s.issuer, []string{s.base}, s.readJWKS); err != nil {
		return nil, fmt.Errorf("issuer %w", err)
	}
	return s, nil
}

// Routes are the service's endpoints. They check their own credentials.
func (s *Service) Routes() []exchange.Route {
	return []exchange.Route{
		{Pattern: "POST " + tokenPath, Public: true, Audit: audit.Token, MaxBody: maxFormSize, Serve: oauth(s.token)},
		{Pattern: "POST " + introspectPath, Public: true, MaxBody: maxFormSize, Serve: oauth(s.introspect)},
		{Pattern: "GET " + keysPath, Public: true, MaxBody: 1, Serve: oauth(s.jwks)},
		{Pattern: "GET " + metadataPath, Public: true, MaxBody: 1, Serve: oauth(s.metadata)},
	}
}

func (s *Service) jwks(ctx context.Context, _ exchange.Call) (any, error) {
	keys, err := s.keys.published(ctx)
	return map[string]any{"keys": keys}, err
}

func (s *Service) readJWKS() ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	set, err := s.jwks(ctx, exchange.Call{})
	if err != nil {
		return nil, err
	}
	return json.Marshal(set)
}

// metadata is ITI-103. Users sign in at the site's own login, so there is no authorization endpoint.
func (s *Service) metadata(context.Context, exchange.Call) (any, error) {
	secrets := []string{"client_secret_basic", "client_secret_post"}
	return map[string]any{
		"issuer":                                s.issuer,
		"token_endpoint":                        s.issuer + tokenPath,
		"introspection_endpoint":                s.issuer + introspectPath,
		"jwks_uri":                              s.issuer + keysPath,
		"grant_types_supported":                 []string{byCredentials, exchangeGrant},
		"response_types_supported":              []string{},
		"scopes_supported":                      slices.Concat(dataRoles, []string{introspectScope}),
		"token_endpoint_auth_methods_supported": secrets,
		"introspection_endpoint_auth_methods_supported": slices.Concat(secrets, []string{"Bearer"}),
		"access_token_format":                           []string{jwtType},
	}, nil
}

func answer(status int, body any) (*exchange.Answer, error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return nil, err
	}
	header := http.Header{"Content-Type": {"application/json"}, "Pragma": {"no-cache"}}
	return &exchange.Answer{Status: status, Header: header, Body: encoded}, nil
}
