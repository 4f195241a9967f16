package caddymodule

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/internal/caller"
)

// callerSettings say how callers are recognised.
type callerSettings struct {
	// JWT are the issuers whose tokens count.
	JWT []jwtSettings `json:"jwt,omitempty"`
	accessSettings
}

type jwtSettings struct {
	Issuer    string   `json:"issuer"`
	Audiences []string `json:"audiences"`
	// JWKSFile holds the keys. Without it, they come by OIDC discovery.
	JWKSFile   string   `json:"jwks_file,omitempty"`
	Algorithms []string `json:"algorithms,omitempty"`
	// RolesClaim is "roles" by default, UserClaim "fhirUser", TenantClaim "tid" and PatientClaim "patient".
	RolesClaim   string `json:"roles_claim,omitempty"`
	UserClaim    string `json:"user_claim,omitempty"`
	TenantClaim  string `json:"tenant_claim,omitempty"`
	PatientClaim string `json:"patient_claim,omitempty"`
	userSettings
	// Introspection has the issuer asked about tokens that are not JWTs.
	Introspection *introspectionSettings `json:"introspection,omitempty"`
}

// userSettings say what an issuer's claims mean, in a token or in headers.
type userSettings struct {
	// NameClaims hold the name that links go by. The default is sub.
	NameClaims []string `json:"name_claims,omitempty"`
	// IdentifierSystem is that of the Practitioner identifiers that hold the name.
	IdentifierSystem string `json:"identifier_system,omitempty"`
	// Roles maps the issuer's names to the gateway's.
	Roles map[string][]string `json:"roles,omitempty"`
}

type introspectionSettings struct {
	URL          string         `json:"url"`
	ClientID     string         `json:"client_id"`
	ClientSecret string         `json:"client_secret"`
	TokenURL     string         `json:"token_url,omitempty"`
	Scopes       []string       `json:"scopes,omitempty"`
	MaxAge       caddy.Duration `json:"max_age,omitempty"`
}

// otherWays reports whether callers can come without an issuer.
func (s *settings) otherWays() bool {
	return s.TokenService != nil || len(s.Partners) > 0 || s.IdentityHeaders != nil
}

func (s *settings) callerGrammar() grammar {
	return grammar{
		"jwt": s.parseJWT, "identity_headers": s.parseIdentityHeaders, "smart_configuration": s.parseSMART,
		"participant_filter": flag(&s.ParticipantFilter), "no_audit_headers": flag(&s.NoAuditHeaders), "user_link_lifetime": duration(&s.UserLinkLifetime),
	}
}

func (s *settings) parseJWT(d *caddyfile.Dispenser) error {
	var j jwtSettings
	if err := word(&j.Issuer)(d); err != nil {
		return err
	}
	s.mark("jwt "+j.Issuer, d)
	err := j.with(grammar{
		"audience": words(&j.Audiences), "jwks_file": word(&j.JWKSFile), "algorithms": words(&j.Algorithms),
		"roles_claim": word(&j.RolesClaim), "user_claim": word(&j.UserClaim), "introspection": j.parseIntrospection,
		"tenant_claim": word(&j.TenantClaim), "patient_claim": word(&j.PatientClaim),
	}).block(d)
	s.JWT = append(s.JWT, j)
	return err
}

// with adds these settings to those of the block that they stand in.
func (u *userSettings) with(g grammar) grammar {
	g["name_claim"], g["identifier_system"] = words(&u.NameClaims), word(&u.IdentifierSystem)
	g["role"] = func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) < 2 {
			return d.Err("role takes the issuer's name, then one or more of the gateway's roles")
		}
		if u.Roles == nil {
			u.Roles = map[string][]string{}
		}
		u.Roles[args[0]] = append(u.Roles[args[0]], args[1:]...)
		return nil
	}
	return g
}

func (j *jwtSettings) parseIntrospection(d *caddyfile.Dispenser) error {
	if j.Introspection != nil {
		return twice(d, d.Val())
	}
	i := new(introspectionSettings)
	j.Introspection = i
	if err := word(&i.URL)(d); err != nil {
		return err
	}
	return grammar{
		"client_id": word(&i.ClientID), "client_secret": word(&i.ClientSecret), "token_url": word(&i.TokenURL),
		"scope": words(&i.Scopes), "max_age": duration(&i.MaxAge),
	}.block(d)
}

func (h *handler) authenticator(log *slog.Logger) (*caller.Authenticator, error) {
	options := caller.Options{AnonymousRoles: h.AllowAnonymous, OtherWays: h.otherWays(), Log: log}
	for _, j := range h.JWT {
		introspection, err := j.Introspection.options()
		if err != nil {
			return nil, h.wrong(fmt.Sprint("jwt ", j.Issuer), err)
		}
		options.Issuers = append(options.Issuers, caller.Issuer{
			URL: j.Issuer, Audiences: j.Audiences, JWKSFile: j.JWKSFile, Algorithms: j.Algorithms,
			RolesClaim: j.RolesClaim, UserClaim: j.UserClaim, Roles: j.Roles, Introspection: introspection,
			TenantClaim: j.TenantClaim, PatientClaim: j.PatientClaim, NameClaims: j.NameClaims, IdentifierSystem: j.IdentifierSystem,
		})
		// One at a time, to find the line of the issuer that is wrong.
		if _, err := caller.NewAuthenticator(options); err != nil {
			return nil, h.wrong(fmt.Sprint("jwt ", j.Issuer), err)
		}
	}
	if h.IdentityHeaders == nil {
		return caller.NewAuthenticator(options)
	}
	var err error
	if options.Proxy, err = h.IdentityHeaders.options(); err != nil {
		return nil, h.wrong("identity_headers", err)
	}
	callers, err := caller.NewAuthenticator(options)
	return callers, h.wrong("identity_headers", err)
}

func (i *introspectionSettings) options() (*caller.Introspection, error) {
	if i == nil {
		return nil, nil
	}
	clientSecret, err := secret(i.ClientSecret)
	return &caller.Introspection{
		URL: i.URL, ClientID: i.ClientID, ClientSecret: clientSecret, TokenURL: i.TokenURL, Scopes: i.Scopes, MaxAge: time.Duration(i.MaxAge),
	}, err
}
