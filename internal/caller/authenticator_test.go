package caller

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/terms"
)

const (
	issuerURL = "https://login.test"
	audience  = "https://gateway.test/fhir"
)

type object = map[string]any

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func writeFile(t testing.TB, path string, content []byte) string {
	t.Helper()
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// fromFile trusts the keys in jwks, and lets anonymous callers read.
func fromFile(t testing.TB, jwks []byte, i Issuer) *Authenticator {
	t.Helper()
	i.URL, i.Audiences = issuerURL, []string{"other", audience}
	i.JWKSFile = writeFile(t, filepath.Join(t.TempDir(), "jwks.json"), jwks)
	return must(NewAuthenticator(Options{Issuers: []Issuer{i}, AnonymousRoles: []string{Reader}}))
}

func token(i *issuer.Issuer, more object) string {
	all := object{"sub": "ann", "aud": audience}
	maps.Copy(all, more)
	return i.Token(all)
}

func request(authorization ...string) *http.Request {
	return &http.Request{Header: http.Header{"Authorization": authorization}}
}

// verdict is "ok", or the status and reason of the refusal.
func verdict(a *Authenticator, token string) string {
	c, err := a.Authenticate(request("Bearer " + token))
	if r, ok := errors.AsType[*fhir.Refusal](err); ok && c == nil {
		return fmt.Sprint(r.Status, " ", r.Reason)
	} else if err != nil {
		return err.Error()
	}
	return "ok"
}

func expect(t *testing.T, a *Authenticator, token, want string) {
	t.Helper()
	if got := verdict(a, token); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func iua(purposes any) object {
	return object{"extensions": object{"ihe_iua": object{"purpose_of_use": purposes}}}
}

func TestBadTokenIsRefusedAndNeverAnonymous(t *testing.T) {
	i := must(issuer.New(issuerURL))
	a := fromFile(t, i.JWKS(), Issuer{})
	good, admin := strings.Split(token(i, nil), "."), strings.Split(token(i, object{"roles": Administrator}), ".")
	headed := func(header string) string {
		return base64.RawURLEncoding.EncodeToString([]byte(header)) + "." + good[1] + "."
	}
	now := time.Now().Unix()
	for want, tokens := range map[string][]string{
		"ok": {
			token(i, object{"aud": []string{"x", audience}}), token(i, object{"nbf": now + 30}), token(i, object{"exp": float64(now) + 600.5}),
			token(i, object{"scope": "openid launch/patient user/Patient.read patient.read"}),
		},
		"401 token-malformed": {"opaque", "a.b.c", good[0] + "." + good[1], token(i, object{"x": strings.Repeat("x", maxTokenSize)})},
		"401 token-algorithm": {headed(`{"alg":"none"}`), headed(`{"alg":"HS256"}`) + good[2]},
		"401 token-signature": {good[0] + "." + admin[1] + "." + good[2], good[0] + "." + good[1] + "."},
		"401 token-key":       {token(must(issuer.New(issuerURL)), nil)},
		"401 token-issuer":    {token(i, object{"iss": issuerURL + "/"}), token(i, object{"iss": nil})},
		"401 token-audience":  {token(i, object{"aud": audience + "2"}), token(i, object{"aud": nil})},
		"401 token-expired":   {token(i, object{"exp": now - 1})},
		"401 token-early":     {token(i, object{"nbf": now + 600})},
		"401 token-claim": {
			token(i, object{"exp": nil}), token(i, object{"exp": "never"}), token(i, object{"exp": 1e300}), token(i, object{"nbf": "now"}),
			token(i, object{"sub": nil}), token(i, object{"roles": []any{Reader, 1}}), token(i, object{"fhirUser": []string{"Patient/1"}}),
			token(i, object{"scope": "patient/*.rs", "patient": 7}), token(i, object{"tid": 7}),
			token(i, iua("TREAT")), token(i, iua([]any{"s#TREAT", object{"code": "HRESCH"}})), token(i, iua([]any{nil})), token(i, iua("s#")),
			token(i, object{"extensions": `{"ihe_pcf":{}}`}), token(i, object{"extensions": object{"hl7-b2b": []any{}}}),
		},
		"403 token-limits": {
			token(i, object{"extensions": object{"ihe_pcf": object{}}}),
		},
	} {
		for n, text := range tokens {
			if got := verdict(a, text); got != want {
				t.Errorf("token %d: got %s, want %s", n, got, want)
			}
			if _, err := a.Authenticate(request("Bearer " + text)); err != nil && strings.Contains(err.Error(), text[:min(len(text), 20)]) {
				t.Errorf("%s echoes the token", want)
			}
		}
	}
}

func TestOnlyARequestWithoutCredentialsIsAnonymous(t *testing.T) {
	i := must(issuer.New(issuerURL))
	a, good := fromFile(t, i.JWKS(), Issuer{}), token(i, nil)
	got := string(must(json.Marshal(must(a.Authenticate(request())))))
	if want := `{"subject":"anonymous","roles":["Reader"],"actors":[],"purposes":[],"claims":{}}`; got != want {
		t.Errorf("got %s", got)
	}
	if c, err := a.Authenticate(request(" bearer  " + good + " ")); err != nil || c.Subject != "ann" || c.Issuer != issuerURL {
		t.Errorf("stray spaces gave %v, %v", c, err)
	}
	a2 := must(NewAuthenticator(Options{Issuers: []Issuer{a.issuers[issuerURL].Issuer}}))
	if _, err := a2.Authenticate(request()); fhir.AsRefusal(err).Status != 401 {
		t.Errorf("without allow_anonymous: %v", err)
	}
	for _, headers := range [][]string{{""}, {"Bearer"}, {"Basic " + good}, {"Bearer " + good, "Bearer " + good}} {
		if _, err := a.Authenticate(request(headers...)); fhir.AsRefusal(err).Status != 401 {
			t.Errorf("%.10q: got %v", headers, err)
		}
	}
}

func TestClaimsBecomeRolesActorsAndPurposes(t *testing.T) {
	i := must(issuer.New(issuerURL))
	mapped := map[string][]string{"ward nurse": {Writer, Reader}, "fhir.read": {Reader}}
	for _, c := range []struct {
		settings Issuer
		claims   object
		want     string
	}{
		{Issuer{}, nil, `[[],[],[]]`},
		{Issuer{}, object{"roles": []string{Writer, "other", Reader, Writer}, "fhirUser": "Practitioner/1"}, `[["Reader","Writer"],["Practitioner/1"],[]]`},
		{Issuer{}, object{"roles": "Reader, Writer"}, `[["Reader","Writer"],[],[]]`},
		{Issuer{}, object{"roles": "Billing Administrator"}, `[[],[],[]]`},
		{Issuer{Roles: mapped}, object{"roles": "ward nurse"}, `[["Reader","Writer"],[],[]]`},
		{Issuer{Roles: mapped}, object{"roles": []string{Administrator}}, `[[],[],[]]`},
		{Issuer{Roles: mapped, RolesClaim: "scope"}, object{"scope": "openid fhir.read"}, `[["Reader"],[],[]]`},
		{Issuer{RolesClaim: "realm_access.roles"}, object{"realm_access": object{"roles": Reader}, "roles": Writer}, `[["Reader"],[],[]]`},
		{
			Issuer{RolesClaim: "https://a.test/roles", UserClaim: "https://a.test/x.user"},
			object{"https://a.test/roles": Reader, "https://a.test/x": object{"user": "Patient/1"}}, `[["Reader"],["Patient/1"],[]]`,
		},
		{Issuer{}, iua([]object{{"system": "urn:oid:2.16.840.1.113883.5.8", "code": "BTG"}, {"system": "urn:x", "code": "1"}}), `[[],[],["` + terms.ActReason + `|BTG","urn:x|1"]]`},
		{Issuer{}, object{"extensions": object{
			"ihe_iua": object{"purpose_of_use": object{"system": terms.ActReason, "code": "TREAT"}},
			"hl7-b2b": object{"purpose_of_use": []string{"urn:oid:2.16.840.1.113883.5.8#TREAT", terms.ActReason + "#HPAYMT"}},
		}}, `[[],[],["` + terms.ActReason + `|HPAYMT","` + terms.ActReason + `|TREAT"]]`},
	} {
		who := must(fromFile(t, i.JWKS(), c.settings).Authenticate(request("Bearer " + token(i, c.claims))))
		if got := string(must(json.Marshal([][]string{who.Roles, who.Actors, who.Purposes}))); got != c.want {
			t.Errorf("%v: got %s, want %s", c.claims, got, c.want)
		}
	}
}

func TestTokenIsRememberedUntilItExpires(t *testing.T) {
	i := must(issuer.New(issuerURL))
	a, clock := withClock(fromFile(t, i.JWKS(), Issuer{}))
	text := token(i, nil)
	first := must(a.Authenticate(request("Bearer " + text)))
	clock.advance(59 * time.Minute)
	if must(a.Authenticate(request("Bearer "+text))) != first {
		t.Error("the Caller is a new one")
	}
	clock.advance(time.Minute)
	expect(t, a, text, "401 token-expired")
}

func TestOneIssuersKeyDoesNotSignForAnother(t *testing.T) {
	var o Options
	signers := []*issuer.Issuer{must(issuer.New(issuerURL + "/0")), must(issuer.New(issuerURL + "/1"))}
	for n, i := range signers {
		file := writeFile(t, filepath.Join(t.TempDir(), "jwks"), i.JWKS())
		o.Issuers = append(o.Issuers, Issuer{URL: fmt.Sprint(issuerURL, "/", n), Audiences: []string{audience}, JWKSFile: file})
	}
	a := must(NewAuthenticator(o))
	expect(t, a, token(signers[0], nil), "ok")
	expect(t, a, token(signers[1], nil), "ok")
	expect(t, a, token(signers[0], object{"iss": issuerURL + "/1"}), "401 token-key")
}

func TestWrongSettingsAreNamed(t *testing.T) {
	file := func(content string) string { return writeFile(t, filepath.Join(t.TempDir(), "jwks"), []byte(content)) }
	with := func(change func(*Issuer)) Options {
		i := Issuer{URL: issuerURL, Audiences: []string{audience}}
		change(&i)
		return Options{Issuers: []Issuer{i}}
	}
	twice := with(func(*Issuer) {})
	twice.Issuers = append(twice.Issuers, twice.Issuers[0])
	for want, o := range map[string]Options{
		"no way to authenticate": {},
		`unknown role "reader"`:  {AnonymousRoles: []string{"reader"}},
		"given twice":            twice,
		"URL is missing":         with(func(i *Issuer) { i.URL = "" }),
		"audience is required":   with(func(i *Issuer) { i.Audiences = nil }),
		`algorithm "HS256"`:      with(func(i *Issuer) { i.Algorithms = []string{"HS256"} }),
		`unknown role "Boss"`:    with(func(i *Issuer) { i.Roles = map[string][]string{"a": {"Boss"}} }),
		"only over https":        with(func(i *Issuer) { i.URL = "http://login.test" }),
		"discovery needs":        with(func(i *Issuer) { i.URL = "login" }),
		"jwks_file":              with(func(i *Issuer) { i.JWKSFile = filepath.Join(t.TempDir(), "absent") }),
		"not a JSON Web Key Set": with(func(i *Issuer) { i.JWKSFile = file("-----BEGIN PUBLIC KEY-----") }),
		"no key for signatures":  with(func(i *Issuer) { i.JWKSFile = file(`{"keys":[{"kty":"oct","k":"c2VjcmV0"}]}`) }),
		"larger than":            with(func(i *Issuer) { i.JWKSFile = file(strings.Repeat(" ", maxDocumentSize+1)) }),
	} {
		if _, err := NewAuthenticator(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func BenchmarkAuthenticate(b *testing.B) {
	i := must(issuer.New(issuerURL))
	a := fromFile(b, i.JWKS(), Issuer{})
	bearer := token(i, object{"roles": Reader, "fhirUser": "Practitioner/1", "name": strings.Repeat("x", 500)})
	r := request("Bearer " + bearer)
	b.Run("remembered", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			must(a.Authenticate(r))
		}
	})
	b.Run("new", func(b *testing.B) {
		for b.Loop() {
			a.remembered.Forget(bearer)
			must(a.Authenticate(r))
		}
	})
}
