package tests

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestAnAppSignsInAtARealProviderThroughAKeyRotation(t *testing.T) {
	provider := testrig.StartOIDC(t, testrig.OIDCOptions{
		ClientID: "app", RedirectURIs: []string{"https://app.test/back"}, Audience: audience, Scopes: []string{"patient/Patient.rs"},
		Users: map[string]map[string]any{"ann": {"preferred_username": "ann@example.org"}, "root": {"roles": []string{"Administrator"}}},
	})
	g := startGateway(t, serve(t, sampleServer(t)),
		"jwt "+provider.Issuer+" {", "audience "+audience, "name_claim preferred_username", "}",
		"smart_configuration {", "issuer "+provider.Issuer, "capabilities launch-standalone sso-openid-connect", "}")
	signIn := func(user string, scopes ...string) *gatewaytest.Client {
		token, _ := provider.Login(user, scopes...)
		return &gatewaytest.Client{T: t, Origin: g.URL, Token: token}
	}

	nobody := &gatewaytest.Client{T: t, Origin: g.URL}
	found := nobody.Get(".well-known/smart-configuration", "Accept", "application/fhir+xml").Want(200)
	got := fmt.Sprintln(found.Header.Get("Content-Type"), found.Get("issuer"), found.Get("authorization_endpoint"),
		nobody.Get("metadata").Get(`rest.0.security.extension.0.extension.#(url=="token").valueUri`))
	if want := fmt.Sprintf("application/json %s %[1]s/auth %[1]s/token\n", provider.Issuer); got != want {
		t.Errorf("discovery gives %s, want %s", got, want)
	}

	signIn("root").Get("/api/manage/link/Patient/patient-2?name=ann@example.org").Want(200)
	before := signIn("ann", "patient/Patient.rs")
	before.Get("Observation").Refused(403, "scope-missing")
	provider.Rotate()
	for _, app := range []*gatewaytest.Client{before, signIn("ann", "patient/Patient.rs"), before} {
		if got := fmt.Sprint(app.All("Patient")); got != "[Patient/patient-2]" {
			t.Errorf("the app sees %s", got)
		}
	}
}

func TestAUserNamedByAnAPIManagerIsFilteredAndNamedToTheServer(t *testing.T) {
	var last atomic.Pointer[http.Header]
	server := sampleServer(t)
	base := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/Patient/patient-1") {
			last.Store(new(r.Header.Clone()))
		}
		server.ServeHTTP(w, r)
	}))
	g := startGateway(t, base, "participant_filter",
		"identity_headers 127.0.0.1 {", "claim sub X-User", "claim roles X-Roles", "claim tid X-Tenant",
		"secret_header X-Secret", "secret hush", "role portal Reader Patient", "role admin Administrator", "}")
	manager := &gatewaytest.Client{T: t, Origin: g.URL}
	as := func(user, role, target string, more ...string) *gatewaytest.Response {
		return manager.Get(target, append([]string{"X-User", user, "X-Roles", role, "X-Tenant", "north", "X-Secret", "hush"}, more...)...)
	}
	as("root", "admin", "/manage/link/Patient/patient-1/Zoë").Want(200)
	as("Zoë", "portal", "Patient/patient-2").Refused(403, "withheld")
	as("Zoë", "portal", "Patient/patient-1", "X-Secret", "guess").Refused(401, "proxy-untrusted")
	as("Zoë", "portal", "Patient/patient-1", "X-MS-AZUREFHIR-AUDIT-USERID", "forged", "X-MS-AZUREFHIR-AUDIT-PROXY", "forged", "X-MS-AZUREFHIR-AUDIT-MORE", "forged").Want(200)

	var got []string
	for _, name := range []string{"USERID", "TENANT", "SOURCE", "PROXY", "MORE"} {
		got = append(got, last.Load().Values("X-MS-AZUREFHIR-AUDIT-"+name)...)
	}
	if fmt.Sprint(got) != "[Zo%C3%AB north 127.0.0.1 consentgate]" || last.Load().Get("X-Secret") != "" {
		t.Errorf("the server got %v", last.Load())
	}

	as("root", "admin", "/manage/unlink/Patient/patient-1/Zoë").Want(200)
	gatewaytest.Eventually(t, "the link no longer counts", func() bool { return as("Zoë", "portal", "Patient/patient-1").Status == 403 })
}

func TestAuditHeadersCanBeTurnedOff(t *testing.T) {
	server := sampleServer(t)
	g := startGateway(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name := range r.Header {
			if strings.HasPrefix(name, "X-Ms-Azurefhir-") {
				t.Errorf("the server got %s", name)
			}
		}
		server.ServeHTTP(w, r)
	})), "no_audit_headers")
	g.As("Reader").Get("Patient/patient-1", "X-MS-AZUREFHIR-AUDIT-USERID", "forged").Want(200)
}
