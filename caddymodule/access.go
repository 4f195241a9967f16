package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/manage"
	"github.com/consentgate/consentgate/internal/smart"
)

type accessSettings struct {
	// IdentityHeaders takes callers from the headers of an API manager in front.
	IdentityHeaders *identityHeaderSettings `json:"identity_headers,omitempty"`
	// SMARTConfiguration adds to what SMART apps are told about signing in.
	SMARTConfiguration smartSettings `json:"smart_configuration,omitzero"`
	// ParticipantFilter holds callers to the patients whom they have a part in.
	ParticipantFilter bool `json:"participant_filter,omitempty"`
	// NoAuditHeaders stops naming the user to the FHIR server, in X-MS-AZUREFHIR-AUDIT-*.
	NoAuditHeaders bool `json:"no_audit_headers,omitempty"`
	// UserLinkLifetime ends new links between users and resources after a time.
	UserLinkLifetime caddy.Duration `json:"user_link_lifetime,omitempty"`
}

type identityHeaderSettings struct {
	// Proxies are the IP addresses or ranges from which the headers count.
	Proxies []string `json:"proxies"`
	// Claims names the header that holds each claim.
	Claims map[string]string `json:"claims"`
	// Issuer is whose users these are. That of a jwt shares its links.
	Issuer string `json:"issuer,omitempty"`
	// SecretHeader, if set, must hold Secret.
	SecretHeader string `json:"secret_header,omitempty"`
	Secret       string `json:"secret,omitempty"`
	userSettings
}

type smartSettings struct {
	// Issuer is one of the jwt issuers, by default the first.
	Issuer                string `json:"issuer,omitempty"`
	AuthorizationEndpoint string `json:"authorization_endpoint,omitempty"`
	TokenEndpoint         string `json:"token_endpoint,omitempty"`
	// Capabilities are the issuer's, such as launch-standalone.
	Capabilities []string `json:"capabilities,omitempty"`
}

func (s *settings) parseIdentityHeaders(d *caddyfile.Dispenser) error {
	i := new(identityHeaderSettings)
	s.IdentityHeaders = i
	if err := words(&i.Proxies)(d); err != nil {
		return err
	}
	return i.with(grammar{
		"claim": pair(&i.Claims), "issuer": word(&i.Issuer), "secret_header": word(&i.SecretHeader), "secret": word(&i.Secret),
	}).block(d)
}

func (i *identityHeaderSettings) options() (*caller.Proxy, error) {
	value, err := secret(i.Secret)
	return &caller.Proxy{
		Addresses: i.Proxies, Headers: i.Claims, SecretHeader: i.SecretHeader, Secret: value,
		Issuer: caller.Issuer{URL: i.Issuer, Roles: i.Roles, NameClaims: i.NameClaims, IdentifierSystem: i.IdentifierSystem},
	}, err
}

func (s *settings) parseSMART(d *caddyfile.Dispenser) error {
	c := &s.SMARTConfiguration
	return block(grammar{
		"issuer": word(&c.Issuer), "capabilities": words(&c.Capabilities),
		"authorization_endpoint": word(&c.AuthorizationEndpoint), "token_endpoint": word(&c.TokenEndpoint),
	})(d)
}

func (h *handler) smartConfiguration() (*smart.Configuration, error) {
	s := h.SMARTConfiguration
	c := &smart.Configuration{AuthorizationEndpoint: s.AuthorizationEndpoint, TokenEndpoint: s.TokenEndpoint, Capabilities: s.Capabilities}
	for _, endpoint := range []string{s.AuthorizationEndpoint, s.TokenEndpoint} {
		if u, err := url.Parse(endpoint); endpoint != "" && (err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http") {
			return nil, fmt.Errorf("%q is not an absolute URL", endpoint)
		}
	}
	i := slices.IndexFunc(h.JWT, func(j jwtSettings) bool { return j.Issuer == cmp.Or(s.Issuer, j.Issuer) })
	if i < 0 && s.Issuer != "" {
		return nil, fmt.Errorf("the issuer %s has no jwt block", s.Issuer)
	}
	if i >= 0 {
		if c.Issuer = h.JWT[i].Issuer; h.JWT[i].JWKSFile == "" {
			c.Discover = func() ([]byte, error) { return caller.Discover(c.Issuer) }
		}
	}
	if c.Discover == nil && s.TokenEndpoint == "" && len(s.Issuer)+len(s.AuthorizationEndpoint)+len(s.Capabilities) > 0 {
		return nil, errors.New("it needs a token_endpoint, since its issuer is not found by discovery")
	}
	return c, nil
}

func (h *handler) addAccess(_ caddy.Context, p *gateway.Parts) (err error) {
	p.Enforcer.ParticipantFilter, p.Admission.AuditHeaders = h.ParticipantFilter, !h.NoAuditHeaders
	p.Routes = append(p.Routes, manage.Service{Callers: p.Callers, Lifetime: time.Duration(h.UserLinkLifetime)}.Routes()...)
	p.Admission.SMART, err = h.smartConfiguration()
	return h.wrong("smart_configuration", err)
}
