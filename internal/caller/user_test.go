package caller

import (
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/sample/issuer"
)

const (
	tenantA = "aaaaaaaa-0000-4000-8000-000000000001"
	tenantB = "bbbbbbbb-0000-4000-8000-000000000002"
)

func v1(tenant string) string { return "https://sts.windows.net/" + tenant + "/" }
func v2(tenant string) string { return "https://login.microsoftonline.com/" + tenant + "/v2.0" }

func TestEntraUsersAreTheSameAcrossVersionsAndNotAcrossTenants(t *testing.T) {
	signer := must(issuer.New(issuerURL)) // Entra ID has the same keys for all tenants
	keys := writeFile(t, filepath.Join(t.TempDir(), "jwks.json"), signer.JWKS())
	var o Options
	for _, url := range []string{v1(tenantA), v2(tenantA), v2(tenantB)} {
		o.Issuers = append(o.Issuers, Issuer{URL: url, Audiences: []string{audience}, JWKSFile: keys, NameClaims: []string{"upn", "preferred_username"}})
	}
	a := must(NewAuthenticator(o))
	who := func(claims object) *Caller { return must(a.Bearer(t.Context(), token(signer, claims))) }

	old := who(object{"iss": v1(tenantA), "tid": tenantA, "upn": "Ann@Example.org", "roles": []string{Reader, Practitioner}, "scp": "user_impersonation"})
	current := who(object{"iss": v2(tenantA), "tid": tenantA, "preferred_username": "ann@example.org", "roles": []string{Writer}, "scp": "user.all.read"})
	guest := who(object{"iss": v2(tenantB), "tid": tenantB, "preferred_username": "ann@example.org"})
	if named, _ := a.User(v1(tenantA), "", "ANN@example.org"); old.User != current.User || named != old.User || guest.User == old.User {
		t.Errorf("v1 %v, v2 %v, named %v, other tenant %v", old.User, current.User, named, guest.User)
	}
	if got := fmt.Sprint(old.Roles, current.Roles); got != "[Practitioner Reader] [Reader]" {
		t.Errorf("roles %s", got)
	}
	if kelvin := who(object{"iss": v2(tenantA), "upn": "\u212Aim"}); kelvin.User.Name == "kim" {
		t.Error("a letter outside ASCII was folded into it")
	}
	expect(t, a, token(signer, object{"iss": v2(tenantA), "tid": tenantB}), "401 token-claim")
	expect(t, a, token(signer, object{"iss": v1(tenantB), "tid": tenantB}), "401 token-issuer")
}

func TestSettingsThatWouldMixUsersUpAreRefused(t *testing.T) {
	of := func(url, system string) Issuer {
		return Issuer{URL: url, Audiences: []string{audience}, IdentifierSystem: system}
	}
	sub := map[string]string{"sub": "X-User"}
	for want, o := range map[string]Options{
		"one jwt for each tenant": {Issuers: []Issuer{of(v2("common"), "")}},
		"other people":            {Issuers: []Issuer{of(v2(tenantA), "urn:staff"), of(v2(tenantB), "urn:staff")}},
		"anyone":                  {Proxy: &Proxy{Addresses: []string{"0.0.0.0/0"}, Headers: sub}},
		"not an IP address":       {Proxy: &Proxy{Addresses: []string{"apim.test"}, Headers: sub}},
		"claim sub":               {Proxy: &Proxy{Addresses: []string{"::1"}}},
		"a secret needs":          {Proxy: &Proxy{Addresses: []string{"::1"}, Headers: sub, SecretHeader: "X-Secret"}},
		"cannot come from":        {Proxy: &Proxy{Addresses: []string{"::1"}, Headers: map[string]string{"sub": "X-User", "extensions.ihe_iua.purpose_of_use": "X-Why"}}},
	} {
		if _, err := NewAuthenticator(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestHeadersNameACallerOnlyFromATrustedProxy(t *testing.T) {
	a := must(NewAuthenticator(Options{AnonymousRoles: []string{Reader}, Proxy: &Proxy{
		Addresses: []string{"10.0.4.0/27", "::1"}, SecretHeader: "x-secret", Secret: "s3",
		Headers: map[string]string{"sub": "x-user", "roles": "X-Roles", "tid": "X-Tenant", "scope": "X-Scope"},
	}}))
	for want, requests := range map[string][]*http.Request{
		"ann t1 [Practitioner Writer]": {
			{RemoteAddr: "10.0.4.9:1", Header: http.Header{"X-User": {"ann"}, "X-Tenant": {"t1"}, "X-Roles": {"Writer, Practitioner,Billing Administrator"}, "X-Secret": {"s3"}}},
		},
		"ann  [Reader]": {
			{RemoteAddr: "[::1]:1", Header: http.Header{"X-User": {" ann "}, "X-Roles": {"Writer"}, "X-Scope": {"user/*.rs"}, "X-Secret": {"s3"}}},
		},
		"  [Reader]": {{RemoteAddr: "10.0.4.9:1", Header: http.Header{"X-Roles": {"Administrator"}, "X-Secret": {"s3"}}}},
		"proxy-untrusted": {
			{RemoteAddr: "10.0.4.32:1", Header: http.Header{"X-User": {"ann"}, "X-Secret": {"s3"}, "X-Forwarded-For": {"10.0.4.9"}}},
			{RemoteAddr: "10.0.4.9:1", Header: http.Header{"X-User": {"ann"}}},
			{RemoteAddr: "@", Header: http.Header{"X-User": {"ann"}, "X-Secret": {"s3"}}},
		},
		"proxy-header": {{RemoteAddr: "10.0.4.9:1", Header: http.Header{"X-User": {"ann"}, "X-Roles": {"Administrator", "Reader"}, "X-Secret": {"s3"}}}},
		"token-claim":  {{RemoteAddr: "10.0.4.9:1", Header: http.Header{"X-User": {""}, "X-Secret": {"s3"}}}},
	} {
		for _, r := range requests {
			var got string
			c, err := a.Authenticate(r)
			if refusal, ok := errors.AsType[*fhir.Refusal](err); ok {
				got = refusal.Reason
			} else {
				got = fmt.Sprintf("%s %s %v", c.User.Name, c.User.Tenant, c.Roles)
			}
			if got != want {
				t.Errorf("%s %v: got %q, want %q", r.RemoteAddr, r.Header, got, want)
			}
		}
	}
}
