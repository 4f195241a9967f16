package tests

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

const (
	issuerURL = "https://issuer.test"
	audience  = "https://gateway.test/fhir"
)

// tokens signs for every gateway, so one token works on all of them.
var tokens = sync.OnceValues(func() (*issuer.Issuer, error) { return issuer.New(issuerURL) })

// gateway is a consentgate process on loopback.
type gateway struct {
	*launch.Process
	URL string // the origin

	t     testing.TB
	dir   string   // its working folder, which holds jwks.json
	admin string   // the address of Caddy's admin endpoint
	env   []string // beside the test's own
	// private are texts that must never be in the log.
	private []string
}

// startGateway starts a gateway in front of the FHIR server at a base URL, and
// waits until it is ready. Each setting is a line of the fhir_consent block.
func startGateway(t testing.TB, server string, settings ...string) *gateway {
	t.Helper()
	g := newGateway(t)
	g.start(g.caddyfile(server, settings...))
	return g
}

func newGateway(t testing.TB) *gateway {
	t.Helper()
	g := &gateway{
		t: t, dir: t.TempDir(),
		URL: fmt.Sprint("http://127.0.0.1:", testrig.FreePort(t)), admin: fmt.Sprint("127.0.0.1:", testrig.FreePort(t)),
		private: []string{"eyJ"}, // how every JWT begins
	}
	writeFile(t, g.dir, "jwks.json", string(must(tokens())(t).JWKS()))
	return g
}

// caddyfile writes the gateway's Caddyfile, and returns its path.
func (g *gateway) caddyfile(server string, settings ...string) string {
	return writeFile(g.t, g.dir, "Caddyfile", launch.GlobalOptions(g.admin, "")+fmt.Sprintf(`%s {
	fhir_consent %s {
		jwt %s {
			audience %s
			jwks_file jwks.json
		}
		%s
	}
}
`, g.URL, server, issuerURL, audience, strings.Join(settings, "\n\t\t")))
}

func (g *gateway) launch(args ...string) *launch.Process {
	g.t.Helper()
	cmd := launch.Command(g.dir, binary(g.t), args...)
	cmd.Env = append(cmd.Env, g.env...)
	p := must(launch.Start(cmd))(g.t)
	g.t.Cleanup(p.Kill)
	return p
}

// command runs consentgate to its end, in the gateway's folder.
func (g *gateway) command(args ...string) (output string, exitCode int) {
	g.t.Helper()
	p := g.launch(args...)
	exitCode = p.Wait(2 * time.Minute)
	return p.Output(), exitCode
}

// start runs a configuration file, and waits until the gateway can decide.
func (g *gateway) start(config string) {
	g.t.Helper()
	g.run(config)
	g.await("/readyz")
}

// run is start without the wait. When the test ends, it checks the log.
func (g *gateway) run(config string) {
	g.t.Helper()
	p := g.launch("run", "--config", config)
	g.Process = p
	g.t.Cleanup(func() {
		p.Kill()
		log := p.Output()
		for _, text := range append(g.private, "DATA RACE", "panic") {
			if strings.Contains(log, text) {
				g.t.Errorf("the log holds %q", text)
			}
		}
		if g.t.Failed() {
			g.t.Logf("the end of the log of %s:\n%s", g.URL, log[max(0, len(log)-3000):])
		}
	})
}

func (g *gateway) reload(config string) {
	g.t.Helper()
	if out, code := g.command("reload", "--config", config); code != 0 {
		g.t.Fatalf("the reload failed: %s", out)
	}
}

func (g *gateway) metrics() string {
	g.t.Helper()
	return (&gatewaytest.Client{T: g.t, Origin: "http://" + g.admin}).Get("/metrics").Want(http.StatusOK).Body
}

func (g *gateway) await(path string) {
	g.t.Helper()
	if err := g.Await(launch.Answers(g.URL + path)); err != nil {
		g.t.Fatal(err)
	}
}

// neverLogs fails the test if any of the texts is in the log when it ends.
func (g *gateway) neverLogs(texts ...string) { g.private = append(g.private, texts...) }

// As returns a client with these roles.
func (g *gateway) As(roles ...string) *gatewaytest.Client {
	return g.With(map[string]any{"roles": roles})
}

// With returns a client whose token has these claims.
func (g *gateway) With(claims map[string]any) *gatewaytest.Client {
	all := map[string]any{"sub": "tester", "aud": audience}
	maps.Copy(all, claims)
	return &gatewaytest.Client{T: g.t, Origin: g.URL, Token: must(tokens())(g.t).Token(all)}
}

// optOut opts out the patient with an EID.
func (g *gateway) optOut(eid string) *gatewaytest.Response {
	g.t.Helper()
	return g.postOptOut(fmt.Sprintf(`{"identifier":[{"system":%q,"value":%q}]}`, gatewaytest.EIDSystem, eid))
}

func (g *gateway) postOptOut(patient string) *gatewaytest.Response {
	g.t.Helper()
	return g.As("OptOutPartner").Do(http.MethodPost, "/optout", patient, "UserName", "Tester", "SendingOrganization", "Test HIE")
}

// direct is a client of the FHIR server at a base URL, past any gateway.
func direct(t testing.TB, base string) *gatewaytest.Client {
	return &gatewaytest.Client{T: t, Origin: strings.TrimSuffix(base, "/fhir")}
}

// sampleServer holds patient-1 to patient-3, whose EIDs are 100001 to 100003.
func sampleServer(t testing.TB) *sample.Server {
	t.Helper()
	server := sample.New(sample.Options{})
	for _, resource := range synthetic.Patients(1, 3) {
		if err := server.Put(resource); err != nil {
			t.Fatal(err)
		}
	}
	return server
}

// serve puts a FHIR server on loopback, and returns its base URL.
func serve(t testing.TB, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL + "/fhir"
}

// denial is a Consent that withholds all of a patient's data while it is active.
func denial(id, patient, status string) string {
	return fmt.Sprintf(`{"resourceType":"Consent","id":%q,"status":%q,"patient":{"reference":%q},
		"scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},
		"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],
		"policy":[{"uri":"https://example.org/opt-out"}],"provision":{"type":"deny"}}`, id, status, patient)
}
