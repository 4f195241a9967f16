package caller

import (
	"errors"
	"regexp"
	"slices"
	"strings"
)

// User is how links and the FHIR server's own audit know a caller. Users are the
// same only if Issuer, Tenant and Name all are. One without a Name has no links.
type User struct {
	// Issuer is the token's, but for Entra ID always that of its v2 tokens.
	Issuer string
	Tenant string
	Name   string
	// Identifier is system|value as the user's Practitioner would hold it, or "".
	Identifier string
}

const guid = `([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})`

var (
	entraV1  = regexp.MustCompile(`^https://sts\.windows\.net/` + guid + `/$`)
	entraV2  = regexp.MustCompile(`^https://login\.microsoftonline\.(?:com|us)/` + guid + `/v2\.0$`)
	entraAny = regexp.MustCompile(`(?i)^https://(sts\.windows\.net|login\.microsoftonline\.(com|us))(/|$)`)
)

// locate works out whose users an issuer's are.
func (t *trusted) locate() error {
	t.home = t.URL
	if parts := entraV1.FindStringSubmatch(t.URL); parts != nil {
		t.home, t.tenant = "https://login.microsoftonline.com/"+parts[1]+"/v2.0", parts[1]
	} else if parts := entraV2.FindStringSubmatch(t.URL); parts != nil {
		t.tenant = parts[1]
	} else if entraAny.MatchString(t.URL) && !strings.Contains(t.URL, "/tfp/") { // which is B2C's
		return errors.New("an Entra ID issuer is https://login.microsoftonline.com/TENANT/v2.0 or https://sts.windows.net/TENANT/, " +
			"with the tenant's id in lower case; give one jwt for each tenant, since any tenant can give its users any role")
	}
	if len(t.NameClaims) == 0 {
		t.NameClaims = []string{"sub"}
	}
	if strings.ContainsAny(t.IdentifierSystem, "| ") {
		return errors.New("identifier_system must be a URI")
	}
	// Entra ID's names are the same in any case, but for sub.
	t.caseless = !slices.Contains(t.NameClaims, "sub") && (t.tenant != "" || slices.Contains(t.NameClaims, "upn"))
	return nil
}

// distinct fails if the users of two issuers could be taken for each other.
func (t *trusted) distinct(other *trusted) error {
	if t.IdentifierSystem != "" && t.IdentifierSystem == other.IdentifierSystem && t.home != other.home {
		return errors.New("identifier_system is also that of " + other.URL + ", whose users are other people")
	}
	return nil
}

func (t *trusted) user(c claims) (User, error) {
	tenant, ok := c.find(t.TenantClaim).(string)
	if !ok && c.find(t.TenantClaim) != nil {
		return User{}, badClaim(t.TenantClaim, "a string")
	}
	if t.tenant != "" && tenant != "" && !strings.EqualFold(tenant, t.tenant) {
		return User{}, badClaim(t.TenantClaim, "the tenant that its issuer names")
	}
	for _, claim := range t.NameClaims {
		if name, ok := c.find(claim).(string); !ok && c.find(claim) != nil {
			return User{}, badClaim(claim, "a string")
		} else if name != "" {
			return t.named(tenant, name), nil
		}
	}
	return t.named(tenant, ""), nil
}

func (t *trusted) named(tenant, name string) User {
	u := User{Issuer: t.home, Tenant: tenant, Name: name}
	system := t.IdentifierSystem
	if t.tenant != "" {
		u.Tenant = t.tenant
	} else if tenant != "" {
		system += "/" + strings.ReplaceAll(tenant, "|", "%7C")
	}
	if t.caseless {
		u.Name = strings.Map(lowerASCII, name)
	}
	if t.IdentifierSystem != "" && name != "" {
		u.Identifier = system + "|" + name
	}
	return u
}

// lowerASCII leaves other letters alone, since some of them fold to ASCII ones.
func lowerASCII(c rune) rune {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// User is who would sign in with a name, at a tenant of an issuer. It reports
// false for an issuer that is not trusted, or a tenant that it cannot have.
func (a *Authenticator) User(issuer, tenant, name string) (User, bool) {
	for _, t := range a.all {
		if (t.URL == issuer || t.home == issuer) && (t.tenant == "" || tenant == "" || strings.EqualFold(tenant, t.tenant)) {
			return t.named(tenant, name), true
		}
	}
	return User{}, false
}
