package caddymodule

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/gateway"
)

// callerSettings say how callers are recognised.
type callerSettings struct {
	// JWT are the issuers whose tokens count.
	JWT []jwtSettings `json:"jwt,omitempty"`
}

type jwtSettings struct {
	Issuer    string   `json:"issuer"`
	Audiences []string `json:"audiences"`
	// JWKSFile holds the keys. Without it, they come by OIDC discovery.
	JWKSFile   string   `json:"jwks_file,omitempty"`
	Algorithms []string `json:"algorithms,omitempty"`
	// RolesClaim is "roles" by default, and UserClaim "fhirUser".
	RolesClaim string `json:"roles_claim,omitempty"`
	UserClaim  string `json:"user_claim,omitempty"`
	// Roles maps the issuer's names to the gateway's.
	Roles map[string][]string `json:"roles,omitempty"`
	// Introspection has the issuer asked about tokens that are not JWTs.
	Introspection *introspectionSettings `json:"introspection,omitempty"`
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
func (s *settings) otherWays() bool { return s.TokenService != nil || len(s.Partners) > 0 }

func (s *settings) callerGrammar() grammar {
	return grammar{
		"jwt": s.parseJWT,
	}
}

func (s *settings) parseJWT(d *caddyfile.Dispenser) error {
	var j jwtSettings
	if err := word(&j.Issuer)(d); err != nil {
		return err
	}
	s.mark("jwt "+j.Issuer, d)
	err := grammar{
		"audience": words(&j.Audiences), "jwks_file": word(&j.JWKSFile), "algorithms": words(&j.Algorithms),
		"roles_claim": word(&j.RolesClaim), "user_claim": word(&j.UserClaim), "introspection": j.parseIntrospection,
		"role": func(d *caddyfile.Dispenser) error {
			args := d.RemainingArgs()
			if len(args) < 2 {
				return d.Err("role takes the issuer's name, then one or more of the gateway's roles")
			}
			if j.Roles == nil {
				j.Roles = map[string][]string{}
			}
			j.Roles[args[0]] = append(j.Roles[args[0]], args[1:]...)
			return nil
		},
	}.block(d)
	s.JWT = append(s.JWT, j)
	return err
}

func (j *jwtSettings) parseIntrospection(d *caddyfile.Dispenser) error {
	i := new(introspectionSettings)
	j.Introspection = i
	if err := word(&i.URL)(d); err != nil {
		return err
	}
	return grammar{
		"client_id": word(&i.ClientID), "client_secret": word(&i.ClientSecret), "token_url": word(&i.TokenURL),
		"scopes": words(&i.Scopes), "max_age": duration(&i.MaxAge),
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
		})
		// One at a time, to find the line of the issuer that is wrong.
		if _, err := caller.NewAuthenticator(options); err != nil {
			return nil, h.wrong(fmt.Sprint("jwt ", j.Issuer), err)
		}
	}
	return caller.NewAuthenticator(options)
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

func (h *handler) addAccess(_ caddy.Context, _ *gateway.Parts, _ string) error { return nil }
