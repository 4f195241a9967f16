package tests

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	pt "github.com/consentgate/consentgate/internal/partner/partnertest"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// tlsGateway is a gateway behind Caddy's own tls directive.
type tlsGateway struct {
	*gateway
	ca *pt.Identity // of the server's certificate
}

func startTLSGateway(t *testing.T, server string, settings ...string) *tlsGateway {
	t.Helper()
	g := &tlsGateway{newGateway(t), pt.Issue(t, nil, "server CA", pt.Authority)}
	plain, own := g.URL, pt.Issue(t, g.ca, "gateway", pt.Server)
	g.URL = strings.Replace(plain, "http:", "https:", 1)
	config := string(must(os.ReadFile(g.caddyfile(server, settings...)))(t))
	config = strings.Replace(config, "\tfhir_consent", fmt.Sprintf("\ttls %q %q\n\tfhir_consent", own.File, own.KeyFile), 1)
	g.run(writeFile(t, g.dir, "Caddyfile", config))
	if err := g.Await(func() bool { return g.holding(nil).Get("/readyz").Status == http.StatusOK }); err != nil {
		t.Fatal(err)
	}
	return g
}

// holding returns a client that presents a certificate, if there is one. A
// failed connection shows as 502.
func (g *tlsGateway) holding(id *pt.Identity, edits ...func(*tls.Config)) *gatewaytest.Client {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(g.ca.Chain[0])
	if id != nil {
		config.Certificates = []tls.Certificate{*id.TLS()}
	}
	for _, edit := range edits {
		edit(config)
	}
	return &gatewaytest.Client{T: g.t, Origin: g.URL, Handler: &httputil.ReverseProxy{
		Rewrite:   func(*httputil.ProxyRequest) {},
		Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}}
}

func partnerBlock(name string, lines ...string) string {
	return fmt.Sprintf("partner %s {\n%s\n}", name, strings.Join(lines, "\n"))
}

func pinned(id *pt.Identity) string { return fmt.Sprintf("certificate %q", id.File) }

// This is the flow of CRISP's section 2.2.
func TestAPartnerDiscoversLooksUpOptsOutAndIsRefusedTheData(t *testing.T) {
	base := testrig.HAPI(t)
	unique := strings.ToLower(rand.Text()[:8])
	key, family := "Patient/xcpd-"+unique, "Vantongeren"+unique
	direct(t, base).Put(
		fmt.Sprintf(`{"resourceType":"Patient","id":"xcpd-%s","name":[{"family":%q,"given":["Zoë"]}],"gender":"female","birthDate":"1931-07-19"}`, unique, family),
		fmt.Sprintf(`{"resourceType":"Observation","id":"xcpd-%s","status":"final","code":{"text":"pulse"},"subject":{"reference":%q}}`, unique, key))
	ca, own := pt.Issue(t, nil, "partners' CA", pt.Authority), pt.Issue(t, nil, "county")
	issued := pt.Issue(t, ca, "clinic.example.org")
	g := startTLSGateway(t, base, "audit_file audit.ndjson",
		partnerBlock("county-hie", pinned(own), "roles OptOutPartner Reader", "organization Organization/county"),
		partnerBlock("clinic", fmt.Sprintf("ca %q", ca.File), "subject clinic.example.org", "roles Reader"))
	g.neverLogs(family)
	discover := func(id *pt.Identity) testrig.SOAPSummary {
		return testrig.SOAPClient(t, testrig.SOAPTask{
			URL: g.URL + "/xcpd/FindPatientInfo", CA: g.ca.File, Certificate: id.File, Key: id.KeyFile,
			Given: "Zoë", Family: family, Gender: "F", Born: "19310719",
		})
	}
	county, clinic := g.holding(own), g.holding(issued)

	found := discover(own)
	if found.Code != "OK" || found.EID == "" || !found.Related || discover(issued) != found {
		t.Fatalf("discovery: %+v", found)
	}
	status := func() string {
		return county.Get("/optout/" + found.EID).Want(http.StatusOK).Get("entry.#.resource.resourceType").Raw
	}
	if got := status(); got != "" {
		t.Fatalf("before the opt-out, the status has %s", got)
	}
	for _, c := range []*gatewaytest.Client{county, clinic} {
		if c.Get(key).Want(http.StatusOK); len(c.All("Observation?patient="+key)) != 1 {
			t.Fatal("before the opt-out, the Observation is missing")
		}
	}

	county.Do(http.MethodPost, "/optout", fmt.Sprintf(`{"identifier":[{"system":%q,"value":%q}]}`, gatewaytest.EIDSystem, found.EID),
		"SendingOrganization", "County HIE").Want(http.StatusOK)

	if got := status(); got != `["Consent"]` {
		t.Fatalf("after the opt-out, the status has %s", got)
	}
	county.Do(http.MethodDelete, "/optout/"+found.EID, "").Refused(http.StatusForbidden, "role-missing")
	for _, c := range []*gatewaytest.Client{county, clinic} {
		if c.Get(key).Refused(http.StatusForbidden, "withheld"); len(c.All("Observation?patient="+key)) != 0 {
			t.Error("after the opt-out, the Observation is released")
		}
	}
	if got := discover(own); got != found {
		t.Errorf("the partner who records opt-outs now finds %+v", got)
	}
	if got := discover(issued); got != (testrig.SOAPSummary{Code: "NF", Related: true}) {
		t.Errorf("the Reader now finds %+v", got)
	}
	if got := discover(pt.Issue(t, nil, "county")); !strings.Contains(got.Fault, "Sender: The client certificate is not pinned") {
		t.Errorf("a stranger finds %+v", got)
	}
	audited := false
	for event := range strings.Lines(string(must(os.ReadFile(filepath.Join(g.dir, "audit.ndjson")))(t))) {
		audited = audited || strings.Contains(event, "discovery") && strings.Contains(event, "county-hie") && strings.Contains(event, key)
	}
	if !audited {
		t.Error("no event names the discovery, the partner and the patient")
	}
}

func TestCertificatesAndTokensWorkSideBySide(t *testing.T) {
	base := serve(t, sampleServer(t))
	direct(t, base).Put(`{"resourceType":"Organization","id":"county"}`, strings.Replace(denial("no-county", "Patient/patient-2", "active"),
		`"type":"deny"`, `"type":"deny","actor":[{"reference":{"reference":"Organization/county"}}]`, 1))
	ca, county, slow := pt.Issue(t, nil, "CA", pt.Authority), pt.Issue(t, nil, "county"), pt.Issue(t, nil, "slow")
	g := startTLSGateway(t, base,
		partnerBlock("county", pinned(county), "roles Reader", "organization Organization/county"),
		partnerBlock("state", fmt.Sprintf("ca %q", ca.File), "subject state", "roles Reader"),
		partnerBlock("slow", pinned(slow), "roles Reader", "rate_limit 2/h"))
	const patient = "Patient/patient-1"

	g.holding(nil).Get("/healthz").Want(http.StatusOK)
	g.holding(nil).Get(patient).Refused(http.StatusUnauthorized, "credentials-missing")
	for _, id := range []*pt.Identity{nil, pt.Issue(t, nil, "stranger")} {
		c := g.holding(id)
		c.Token = g.As("OptOutPartner").Token
		c.Get("/optout/100001").Want(http.StatusOK)
	}

	g.holding(county, func(c *tls.Config) { c.MaxVersion = tls.VersionTLS12 }).Get(patient).Want(http.StatusOK)
	g.holding(county, func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS10, tls.VersionTLS11 }).Get(patient).Want(http.StatusBadGateway)
	g.holding(county).Get("/optout/100001").Refused(http.StatusForbidden, "role-missing")
	g.holding(county).Get("Patient/patient-2").Refused(http.StatusForbidden, "withheld")
	g.holding(pt.Issue(t, pt.Issue(t, ca, "intermediate", pt.Authority), "state")).Get("Patient/patient-2").Want(http.StatusOK)
	for reason, id := range map[string]*pt.Identity{
		"certificate-unknown": pt.Issue(t, ca, "other"), "certificate-untrusted": pt.Issue(t, nil, "state"),
		"certificate-expired": pt.Issue(t, ca, "state", pt.Expired), "certificate-usage": pt.Issue(t, ca, "state", pt.Server),
	} {
		g.holding(id).Get(patient).Refused(http.StatusUnauthorized, reason)
	}
	// A certificate is public, so it must count for nothing without its key.
	g.holding(county, func(c *tls.Config) { c.Certificates[0].PrivateKey = slow.TLS().PrivateKey }).Get(patient).Want(http.StatusBadGateway)

	g.holding(slow).Get(patient).Want(http.StatusOK)
	g.holding(slow).Get(patient).Want(http.StatusOK)
	refused := g.holding(slow).Get(patient).Refused(http.StatusTooManyRequests, "rate-limit")
	fault := g.holding(slow).Do(http.MethodPost, "/xcpd/FindPatientInfo", "<a/>").Want(http.StatusTooManyRequests)
	for _, r := range []*gatewaytest.Response{refused, fault} {
		if seconds, _ := strconv.Atoi(r.Header.Get("Retry-After")); seconds < 1 || seconds > 1800 {
			t.Errorf("Retry-After is %q", r.Header.Get("Retry-After"))
		}
	}
	g.holding(county).Get(patient).Want(http.StatusOK)
}

// Without a tls directive, Caddy's automatic HTTPS makes the only TLS policy.
func TestWithAutomaticHTTPSOnlyTheGatewaysSiteAsksForCertificates(t *testing.T) {
	g, county := &tlsGateway{newGateway(t), pt.Issue(t, nil, "unused")}, pt.Issue(t, nil, "county")
	g.URL = strings.Replace(g.URL, "http:", "https:", 1)
	port := must(url.Parse(g.URL))(t).Port()
	options := strings.Replace(launch.GlobalOptions(g.admin, "local_certs"), "auto_https off", "auto_https disable_redirects", 1)
	g.run(writeFile(t, g.dir, "Caddyfile", options+fmt.Sprintf("fhir.example.test:%s {\nfhir_consent %s {\n%s\n}\n}\nwww.example.test:%[1]s {\nrespond ok\n}\n",
		port, serve(t, sampleServer(t)), partnerBlock("county", pinned(county), "roles Reader"))))
	asked := map[string]bool{}
	get := func(host, path string) int {
		c := g.holding(nil, func(c *tls.Config) {
			root, _ := os.ReadFile(filepath.Join(g.dir, "data", "caddy", "pki", "authorities", "local", "root.crt")) // it comes once Caddy runs
			c.RootCAs.AppendCertsFromPEM(root)
			c.ServerName = host
			c.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
				asked[host] = true
				return county.TLS(), nil
			}
		})
		c.Handler.(*httputil.ReverseProxy).Rewrite = func(r *httputil.ProxyRequest) { r.Out.Host = host }
		return c.Get(path).Status
	}
	if err := g.Await(func() bool {
		return get("fhir.example.test", "Patient/patient-1") == http.StatusOK && get("www.example.test", "/") == http.StatusOK
	}); err != nil {
		t.Fatal(err)
	}
	if !asked["fhir.example.test"] || asked["www.example.test"] {
		t.Errorf("asked for a certificate: %v", asked)
	}
}
