package tests

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestJSONConfigurationWorks(t *testing.T) {
	server, g := &witness{server: sampleServer(t), header: "X-Tenant"}, newGateway(t)
	g.start(writeFile(t, g.dir, "caddy.json", fmt.Sprintf(`{
		"admin": {"disabled": true, "config": {"persist": false}},
		"apps": {"http": {"servers": {"gateway": {
			"listen": [%q],
			"routes": [{"handle": [{
				"handler": "fhir_consent", "server": %q, "base_path": "/r4", "conceal": true, "max_staleness": "10s",
				"jwt": [{"issuer": %q, "audiences": [%q], "jwks_file": "jwks.json"}],
				"reverse_proxy": {"headers": {"request": {"set": {"X-Tenant": ["north"]}}}}
			}]}]
		}}}}
	}`, strings.TrimPrefix(g.URL, "http://"), serve(t, server), issuerURL, audience)))
	reader := g.As("Reader")
	reader.Get("/r4/Patient/patient-1").Want(http.StatusOK)
	g.optOut("100001").Want(http.StatusOK)
	reader.Get("/r4/Patient/patient-1").Want(http.StatusNotFound)
	reader.Get("/r4/Patient/patient-2").Want(http.StatusOK)
	reader.Get("/fhir/Patient/patient-2").Refused(http.StatusNotFound, "path-unknown")
	server.want(t, "north", "north")
}

// The production Caddyfile finds its keys by OIDC discovery, so this tests that too.
func TestTheProductionCaddyfileRunsFromEnvironmentVariables(t *testing.T) {
	login := httptest.NewUnstartedServer(nil)
	signer := must(issuer.New("http://" + login.Listener.Addr().String()))(t)
	login.Config.Handler = signer
	login.Start()
	t.Cleanup(login.Close)

	run := func(t *testing.T, credentials string, env ...string) {
		server, g := &witness{server: sampleServer(t), header: "Authorization"}, newGateway(t)
		const public = "http://127.0.0.1"
		g.env = append(env, "PUBLIC_URL="+public, "SITE_ADDRESS="+g.URL, "BIND=127.0.0.1",
			"FHIR_SERVER="+serve(t, server), "JWT_ISSUER="+login.URL, "JWT_AUDIENCE="+audience, fmt.Sprint("METRICS_PORT=", testrig.FreePort(t)))
		g.neverLogs("secret-", "patient-1", "100001")
		g.start(filepath.Join(testrig.Root(), "Caddyfile"))

		as := func(signer *issuer.Issuer, audience string) *gatewaytest.Client {
			return &gatewaytest.Client{T: t, Origin: g.URL, Token: signer.Token(map[string]any{"sub": "x", "aud": audience, "roles": []string{"Reader", "OptOutPartner"}})}
		}
		as(must(issuer.New(login.URL))(t), audience).Get("Patient/patient-1").Want(http.StatusUnauthorized)
		as(signer, "another").Get("Patient/patient-1").Want(http.StatusUnauthorized)
		(&gatewaytest.Client{T: t, Origin: g.URL}).Get("Patient/patient-1").Want(http.StatusUnauthorized)

		client := as(signer, audience)
		client.Do(http.MethodPost, "/optout", `{"identifier":[{"system":"`+gatewaytest.EIDSystem+`","value":"100001"}]}`,
			"UserName", "Tester", "SendingOrganization", "Test HIE").Want(http.StatusOK)
		client.Get("Patient/patient-1").Want(http.StatusForbidden)
		client.Get("Patient/patient-2").Want(http.StatusOK)
		page := client.Get("Patient").Want(http.StatusOK)
		if !slices.Equal(page.Keys(), []string{"Patient/patient-2", "Patient/patient-3"}) || page.Get("entry.0.fullUrl").Str != public+"/fhir/Patient/patient-2" {
			t.Errorf("a search gives %s", page.Body)
		}
		if got := client.Get("Observation", "Accept-Encoding", "gzip").Header.Get("Content-Encoding"); got != "gzip" {
			t.Errorf("Content-Encoding is %q", got)
		}
		server.want(t, credentials, credentials)
		if out, code := g.command("adapt", "--config", filepath.Join(testrig.Root(), "Caddyfile")); code != 0 || strings.Contains(out, "secret-") || strings.Contains(out, `"warn"`) {
			t.Errorf("adapt gives exit code %d, a secret or a warning: %s", code, out)
		}
	}
	t.Run("the required ones alone", func(t *testing.T) { run(t, "", "CADDY_ADMIN=off") })
	t.Run("with Redis and a token", func(t *testing.T) {
		store := testrig.StartRedis(t, "--requirepass", "secret-redis")
		run(t, "Bearer secret-static", "CADDY_ADMIN=off", "INDEX=redis", "REDIS_URL=redis://:secret-redis@"+store.Addr, "FHIR_AUTH=token", "FHIR_TOKEN=secret-static")
	})
	t.Run("with client credentials", func(t *testing.T) {
		endpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			id, secret, _ := r.BasicAuth()
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"access_token":"%s.%s.%s","token_type":"Bearer"}`, id, secret, r.FormValue("scope"))
		}))
		t.Cleanup(endpoint.Close)
		run(t, "Bearer gate.secret-client.all", "CADDY_ADMIN=off", "FHIR_AUTH=oauth", "FHIR_TOKEN_URL="+endpoint.URL,
			"FHIR_CLIENT_ID=gate", "FHIR_CLIENT_SECRET=secret-client", "FHIR_SCOPE=all")
	})
}

func TestAWrongSettingStopsTheStartWithItsFileAndLine(t *testing.T) {
	base := serve(t, sampleServer(t))
	// One that the adapter finds, one that reverse_proxy finds, and one found only when files are opened.
	for _, setting := range []string{"max_staleness soon", "max_stalenes 5s", "policy_dir nowhere"} {
		g := newGateway(t)
		config := g.caddyfile(base, setting)
		out, code := g.command("run", "--config", config)
		if name, _, _ := strings.Cut(setting, " "); code == 0 || !strings.Contains(out, name) || !strings.Contains(out, config+":15") {
			t.Errorf("%s: exit code %d: %s", setting, code, out)
		}
	}
}
