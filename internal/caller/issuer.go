package caller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Issuer is an issuer of bearer tokens that the gateway trusts.
type Issuer struct {
	URL        string   // exactly as in the iss claim
	Audiences  []string // a token must name one of them
	JWKSFile   string   // without it, keys come by OIDC discovery
	Algorithms []string // by default, every asymmetric one
	// RolesClaim is "roles" by default, and UserClaim "fhirUser". Each is a
	// claim's name or a dotted path.
	RolesClaim string
	UserClaim  string
	// TenantClaim is "tid" by default, and PatientClaim, SMART's launch context, "patient".
	TenantClaim  string
	PatientClaim string
	// NameClaims hold the name that links go by: the first that a token has. The default is sub.
	NameClaims []string
	// IdentifierSystem is that of the Practitioner identifiers that hold the name, if any do.
	IdentifierSystem string
	// Roles maps the issuer's names to ours. When it is set, no other name counts.
	Roles map[string][]string
	// Introspection has the issuer asked about its tokens: all of them, or with
	// a JWKSFile those that are not signed JWTs.
	Introspection *Introspection
}

var asymmetric = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
	jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// trusted is an Issuer that has been checked, with its defaults filled in.
type trusted struct {
	Issuer
	keys         *keySource // nil if every token is introspected
	introspector *introspector
	own          bool // whether it is the gateway's token service

	home     string // User.Issuer
	tenant   string // of Entra ID, whose issuers each have one
	caseless bool   // whether names are
}

func trust(i Issuer, log *slog.Logger) (*trusted, error) {
	t, err := i.checked()
	if err != nil {
		return nil, err
	}
	if i.Introspection != nil {
		if t.introspector, err = newIntrospector(*i.Introspection); err != nil {
			return nil, fmt.Errorf("introspection: %w", err)
		}
	}
	switch log = log.With("issuer", t.URL); {
	case i.JWKSFile != "":
		t.keys, err = fileKeys(i.JWKSFile, log)
	case i.Introspection == nil:
		t.keys, err = discoveredKeys(t.URL, log)
	}
	return t, err
}

func (i Issuer) checked() (*trusted, error) {
	if i.URL = strings.TrimSpace(i.URL); i.URL == "" {
		return nil, errors.New("the issuer's URL is missing")
	}
	if len(i.Audiences) == 0 || slices.Contains(i.Audiences, "") {
		return nil, errors.New("an audience is required, or tokens meant for other services would be accepted")
	}
	for _, name := range i.Algorithms {
		if !slices.Contains(asymmetric, jose.SignatureAlgorithm(name)) {
			return nil, fmt.Errorf("algorithm %q is not one of %v", name, asymmetric)
		}
	}
	for name, roles := range i.Roles {
		if err := checkRoles(roles); err != nil {
			return nil, fmt.Errorf("role %s: %w", name, err)
		}
	}
	if len(i.Roles) == 0 {
		i.Roles = map[string][]string{}
		for _, role := range allRoles {
			i.Roles[role] = []string{role}
		}
	}
	i.RolesClaim, i.UserClaim = cmp.Or(i.RolesClaim, "roles"), cmp.Or(i.UserClaim, "fhirUser")
	i.TenantClaim, i.PatientClaim = cmp.Or(i.TenantClaim, "tid"), cmp.Or(i.PatientClaim, "patient")
	t := &trusted{Issuer: i}
	return t, t.locate()
}

func checkRoles(roles []string) error {
	if len(roles) == 0 {
		return fmt.Errorf("name at least one of %s", strings.Join(allRoles, ", "))
	}
	for _, role := range roles {
		if !slices.Contains(allRoles, role) {
			return fmt.Errorf("unknown role %q; the roles are %s", role, strings.Join(allRoles, ", "))
		}
	}
	return nil
}

// checkSignature returns the set that holds the token's key.
func (t *trusted) checkSignature(ctx context.Context, signed *jose.JSONWebSignature, now time.Time) (*keySet, error) {
	header := signed.Signatures[0].Protected
	if len(t.Algorithms) > 0 && !slices.Contains(t.Algorithms, header.Algorithm) {
		return nil, wrongAlgorithm()
	}
	keys, err := t.keys.current(ctx, now)
	if err != nil {
		return nil, err
	}
	good := keys.verifies(signed)
	if !good && !keys.has(header.KeyID) {
		if keys, err = t.keys.since(ctx, now); err != nil {
			return nil, err
		}
		good = keys.verifies(signed)
	}
	switch {
	case good:
		return keys, nil
	case header.KeyID != "" && !keys.has(header.KeyID):
		return nil, unauthorized("token-key", "The token's key (kid) is not among its issuer's signing keys.")
	}
	return nil, unauthorized("token-signature", "The token's signature is wrong.")
}

// sortedSet is never nil, so that policies see an empty array and not null.
func sortedSet(values []string) []string {
	set := append([]string{}, values...)
	slices.Sort(set)
	return slices.Compact(set)
}
