package tests

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
)

func TestAnAuthorWritesTestsEnforcesAndExplainsARule(t *testing.T) {
	g := newGateway(t)
	rules := filepath.Join(g.dir, "rules")
	run := func(want string, args ...string) string {
		t.Helper()
		output, code := g.command(args...)
		if code != 0 || !strings.Contains(output, want) {
			t.Fatalf("%v ended with %d, and without %q:\n%s", args, code, want, output)
		}
		return output
	}
	run("site.rego", "policy", "init", "rules")
	run("Coverage: 100.0%", "policy", "test", "rules", "--run", "site_test")
	config := g.caddyfile(serve(t, sampleServer(t)), "policy_dir "+rules, "implicit_policy all-normal")
	g.start(config)
	reader := g.As(caller.Reader)
	reader.Get("/fhir/Patient/patient-1").Want(http.StatusOK)

	writeFile(t, rules, "new.rego", "package consentgate.site\n\nwithhold contains \"first\" if input.resource.id == \"patient-1\"\n")
	gatewaytest.Eventually(t, "the rule holds", func() bool {
		return reader.Get("/fhir/Patient/patient-1").Want(http.StatusOK, http.StatusForbidden).Status == http.StatusForbidden
	})
	t.Setenv("CONSENTGATE_TOKEN", g.As(caller.ConsentRecorder).Token)
	run("The site's withhold rule withholds it: first.", "explain", "--gateway", reader.Origin, "--resource", "Patient/patient-1")

	data := writeFile(t, g.dir, "consent.json", denial("no", "Patient/7", "active"))
	output := run(`"consent-deny"`, "explain", "--config", config, "--data", data, "--patient", "7", "--purpose", "TREAT", "--json")
	if got := gjson.Get(output[strings.Index(output, "{\n"):], "patients.0.input.consents.0.id").Str; got != "no" {
		t.Errorf("the input is not in %s", output)
	}

	writeFile(t, rules, "new.rego", "package consentgate.site\n\ndeny contains \"x\" if input.caler\n")
	gatewaytest.Eventually(t, "the failure shows in the metrics", func() bool {
		return strings.Contains(g.metrics(), `consentgate_policy_loads_total{result="failed"} 1`)
	})
	reader.Get("/fhir/Patient/patient-1").Want(http.StatusForbidden)
	if output, code := g.command("validate", "--config", config); code == 0 || !strings.Contains(output, "new.rego:3") {
		t.Errorf("validate ended with %d:\n%s", code, output)
	}
}

func TestABundleThatCannotBeFetchedStopsTheStart(t *testing.T) {
	bundles := httptest.NewServer(http.NotFoundHandler())
	defer bundles.Close()
	g := newGateway(t)
	config := g.caddyfile(serve(t, sampleServer(t)), fmt.Sprintf("policy_bundle %s/b.tar.gz {\nunsigned\n}", bundles.URL))
	if output, code := g.command("run", "--config", config); code == 0 || !strings.Contains(output, "b.tar.gz: the server answered 404") {
		t.Errorf("run ended with %d:\n%s", code, output)
	}
}
