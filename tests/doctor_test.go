package tests

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/partner/partnertest"
	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/testrig"
)

// doctor runs the command, and returns its warnings and failures as "level check: text".
func (g *gateway) doctor(wantStatus int, args ...string) (problems []string, all string) {
	g.t.Helper()
	all, status := g.command(append([]string{"doctor", "--json"}, args...)...)
	if status != wantStatus || !gjson.Valid(all) || strings.Contains(all, "secret-") {
		g.t.Fatalf("want exit status %d and JSON without secrets, got %d:\n%s", wantStatus, status, all)
	}
	for _, f := range gjson.Get(all, `findings.#(level!="ok")#`).Array() {
		problems = append(problems, fmt.Sprintf("%s %s: %s", f.Get("level"), f.Get("check"), f.Get("text")))
	}
	return problems, all
}

func wantFindings(t *testing.T, got []string, beginnings ...string) {
	t.Helper()
	if !slices.EqualFunc(got, beginnings, strings.HasPrefix) {
		t.Errorf("want %q, got\n%s", beginnings, strings.Join(got, "\n"))
	}
}

func TestDoctorComesWithTheGatewaysCredentialsAndWritesNothing(t *testing.T) {
	g, fhirServer := newGateway(t), sampleServer(t)
	ca := partnertest.Issue(t, nil, "authority", partnertest.Authority)
	ours, theirs := partnertest.Issue(t, ca, "gateway"), partnertest.Issue(t, ca, "server", partnertest.Server)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			t.Errorf("doctor sent %s %s", r.Method, r.URL)
		}
		// The stranger must come with none of the three, and the gateway with all.
		switch has := []bool{len(r.TLS.PeerCertificates) > 0, r.Header.Get("Authorization") == "Bearer secret-token", r.Header.Get("X-Key") == "key"}; {
		case !slices.Contains(has, false):
			fhirServer.ServeHTTP(w, r)
		case slices.Contains(has, true):
			t.Errorf("%s came with only some credentials: %v", r.URL, has)
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{*theirs.TLS()}, ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: x509.NewCertPool()}
	server.TLS.ClientCAs.AddCert(ca.Chain[0])
	server.StartTLS()
	defer server.Close()
	login := httptest.NewUnstartedServer(nil)
	login.Config.Handler = must(issuer.New("http://" + login.Listener.Addr().String()))(t)
	login.Start()
	defer login.Close()
	store := testrig.StartRedis(t, "--requirepass", "secret-redis", "--appendonly", "yes")

	writeFile(t, g.dir, "site.env", "FHIR_TOKEN='secret-token'\nexport REDIS_URL=redis://:secret-redis@"+store.Addr+" # ours\n")
	// Provisioning this would make a CA, a log, an audit file and a spool.
	writeFile(t, g.dir, "Caddyfile", fmt.Sprintf(`{
	skip_install_trust
	log {
		output file caddy.log
	}
}
localhost:1 {
	tls internal
	handle {
		fhir_consent %s/fhir {
			server_token {env.FHIR_TOKEN}
			header_up X-Key key
			transport http {
				tls_trust_pool file %s
				tls_client_auth %s %s
			}
			redis {env.REDIS_URL}
			jwt %s {
				audience x
			}
			partner county {
				certificate %[3]s
				roles Reader
			}
			audit {
				file audit.ndjson
				fhir_url %[1]s/fhir
			}
		}
	}
}
127.0.0.1:2 {
	tls %[6]s %[7]s
}
`, server.URL, ca.File, ours.File, ours.KeyFile, login.URL, theirs.File, theirs.KeyFile))

	_, all := g.doctor(0, "--envfile", "site.env")
	for _, want := range []string{
		"speaks FHIR 4.0.1", "The FHIR server's certificate is valid", "The site's certificate", "The client certificate for the FHIR server",
		"The CA of the FHIR server", "partner county", "no search without credentials", "append-only", "Tokens of " + login.URL, "policies compile",
	} {
		if !strings.Contains(all, want) {
			t.Errorf("no finding says %q:\n%s", want, all)
		}
	}
	err := filepath.WalkDir(g.dir, func(path string, _ fs.DirEntry, err error) error {
		if name := filepath.Base(path); path != g.dir && !strings.HasPrefix(name, "output-") && !slices.Contains([]string{"Caddyfile", "site.env", "jwks.json"}, name) {
			t.Errorf("doctor made %s", path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	client := redis.NewClient(&redis.Options{Addr: store.Addr, Password: "secret-redis"})
	defer client.Close()
	if info := must(client.Info(t.Context(), "persistence").Result())(t); !strings.Contains(info, "rdb_changes_since_last_save:0\r") {
		t.Errorf("doctor changed Redis:\n%s", info)
	}
}

func TestDoctorNamesEveryFaultInOneRun(t *testing.T) {
	g := newGateway(t)
	nobody := fmt.Sprint("127.0.0.1:", testrig.FreePort(t))
	writeFile(t, g.dir, "site.rego", "package consentgate.site\ndeny contains")
	writeFile(t, g.dir, "caddy.json", fmt.Sprintf(`{"apps": {"http": {"servers": {"a": {"routes": [{"handle": [{
		"@id": "gateway", "handler": "fhir_consent", "server": "http://%s/fhir", "redis": "redis://:secret-redis@%[1]s", "policy_dir": ".",
		"jwt": [{"issuer": "http://%[1]s", "audiences": ["x"]}],
		"partners": [{"name": "county", "certificate": %q, "roles": ["Reader"]}]
	}]}]}}}}}`, nobody, partnertest.Issue(t, nil, "county", partnertest.Expired).File))
	problems, _ := g.doctor(1, "--config", "caddy.json")
	wantFindings(t, problems, "failure server: No answer. The FHIR server could not be reached. (dial tcp", "failure redis: Redis at "+nobody, "failure issuers: Tokens of http://"+nobody,
		"failure certificates: The certificate of partner county", "failure policies: The policies do not load")
}

func TestDoctorExitsWithTwoAfterWarningsAlone(t *testing.T) {
	g := newGateway(t)
	out, status := g.command("doctor", "--config", g.caddyfile(serve(t, sampleServer(t)), "observe", "fail_open_for_treatment", "allow_anonymous Reader"))
	for _, want := range []string{"Observe mode is on", "declare treatment", "has the roles Reader", "WARN  bypass", "To do: ", "Failures: 0. Warnings: 4."} {
		if status != 2 || !strings.Contains(out, want) {
			t.Fatalf("want exit status 2 and %q, got %d:\n%s", want, status, out)
		}
	}
}

func TestDoctorLeavesOutAServerThatOnlyACertificateFromCaddyWouldReach(t *testing.T) {
	g := newGateway(t)
	problems, _ := g.doctor(2, "--config", g.caddyfile("https://127.0.0.1:1/fhir", "transport http {", "tls_trust_pool pki_root local", "}"))
	wantFindings(t, problems, "warning server: The FHIR server was not checked")
	if _, err := os.Stat(filepath.Join(g.dir, "data")); err == nil {
		t.Error("doctor made a data folder")
	}
}

func TestDoctorSaysWhyItCannotReadAConfiguration(t *testing.T) {
	g := newGateway(t)
	for want, args := range map[string][]string{
		"has no Caddyfile":    nil,
		"missing.env":         {"--envfile", "missing.env"},
		"has no fhir_consent": {"--config", writeFile(t, g.dir, "other.json", `{"apps":{}}`)},
		"wrong.Caddyfile:3":   {"--config", writeFile(t, g.dir, "wrong.Caddyfile", ":1 {\nfhir_consent http://127.0.0.1:1 {\nmax_staleness soon\n}\n}")},
	} {
		if problems, all := g.doctor(1, args...); len(problems) != 1 || !strings.Contains(problems[0], want) {
			t.Errorf("want %q:\n%s", want, all)
		}
	}
}

func TestDoctorFindsHAPISoundButOpen(t *testing.T) {
	g, base := newGateway(t), testrig.HAPI(t)
	for _, id := range []string{"doctor-1", "doctor-2"} {
		direct(t, base).Do(http.MethodPut, "Patient/"+id, `{"resourceType":"Patient","id":"`+id+`","birthDate":"1931-05-06",
			"identifier":[{"system":"urn:doctor","value":"`+id+`"}],"name":[{"family":"Núñez, Jr"}],"address":[{"postalCode":"21201"}]}`).Want(http.StatusOK, http.StatusCreated)
	}
	problems, all := g.doctor(2, "--config", g.caddyfile(base))
	if wantFindings(t, problems, "warning bypass"); !strings.Contains(all, "can follow the server's paging links") {
		t.Errorf("paging was not tried:\n%s", all)
	}
}
