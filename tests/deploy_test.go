package tests

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/partner/partnertest"
	"github.com/consentgate/consentgate/internal/testrig"
)

func shipped(t *testing.T, path string) string {
	return string(must(os.ReadFile(filepath.Join(testrig.Root(), path)))(t))
}

// The production Caddyfile with its partner, run and reloaded as the unit does it.
func TestTheUnitsCommandsRunTheProductionCaddyfileWithPrivateMetrics(t *testing.T) {
	g, metrics := newGateway(t), testrig.FreePort(t)
	example := regexp.MustCompile(`(?s)\t# partner .*?# }\n`)
	writeFile(t, g.dir, "Caddyfile", example.ReplaceAllStringFunc(shipped(t, "Caddyfile"), strings.NewReplacer("# ", "").Replace))
	writeFile(t, g.dir, "county-hie.pem", string(must(os.ReadFile(partnertest.Issue(t, nil, "county").File))(t)))
	g.env = regexp.MustCompile(`(?m)^\w+=.*`).FindAllString(shipped(t, "deploy/consentgate.env"), -1)
	g.env = append(g.env, "SITE_ADDRESS="+g.URL, "BIND=127.0.0.1", "FHIR_SERVER="+serve(t, sampleServer(t)),
		"JWT_ISSUER=http://127.0.0.1:1", "CADDY_ADMIN="+g.admin, fmt.Sprint("METRICS_PORT=", metrics))
	arguments := func(name string) []string {
		return strings.Fields(regexp.MustCompile(name + `=\S+ (.*)`).FindStringSubmatch(shipped(t, "deploy/consentgate.service"))[1])
	}
	g.Process = g.launch(arguments("ExecStart")...)
	g.await("/readyz")
	if out, code := g.command(arguments("ExecReload")...); code != 0 {
		t.Fatalf("the reload ends with %d: %s", code, out)
	}

	private := &gatewaytest.Client{T: t, Origin: fmt.Sprint("http://127.0.0.1:", metrics)}
	if page := private.Get("/metrics").Want(http.StatusOK); !strings.Contains(page.Body, "consentgate_break_glass_total") {
		t.Errorf("the metrics are %s", page.Body)
	}
	(&gatewaytest.Client{T: t, Origin: g.URL}).Get("/metrics").Want(http.StatusNotFound)
	if out, _ := g.command("adapt"); !strings.Contains(out, fmt.Sprintf(`"listen":["127.0.0.1:%d"]`, metrics)) || !strings.Contains(out, `"name":"county-hie"`) {
		t.Errorf("the metrics are not on loopback alone, or the partner is missing: %s", out)
	}
}

func TestSystemdFindsNothingWrongWithTheUnit(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("systemd is for Linux")
	}
	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		testrig.Missing(t, "systemd-analyze", "apt-get install systemd")
	}
	unit := strings.ReplaceAll(shipped(t, "deploy/consentgate.service"), "/usr/local/bin/consentgate", binary(t))
	// A misspelt setting is only a warning to it.
	out, err := exec.Command("systemd-analyze", "verify", writeFile(t, t.TempDir(), "consentgate.service", unit)).CombinedOutput()
	if err != nil || strings.Contains(string(out), "consentgate.service") {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestTheComposeFilesGatewayRunsOnItsVariables(t *testing.T) {
	var compose struct {
		Services map[string]struct{ Environment map[string]string }
	}
	if err := yaml.Unmarshal([]byte(shipped(t, "deploy/compose.yaml")), &compose); err != nil {
		t.Fatal(err)
	}
	g := newGateway(t)
	here := map[string]string{"SITE_ADDRESS": g.URL, "PUBLIC_URL": g.URL, "FHIR_SERVER": serve(t, sampleServer(t)), "REDIS_URL": testrig.StartRedis(t).URL}
	g.env = []string{"BIND=127.0.0.1"}
	for name := range compose.Services["gateway"].Environment {
		g.env = append(g.env, name+"="+here[name])
	}
	g.start(filepath.Join(testrig.Root(), "deploy", "compose.Caddyfile"))
	anyone := &gatewaytest.Client{T: t, Origin: g.URL}
	anyone.Get("Patient/patient-1").Want(http.StatusOK)
	anyone.Do(http.MethodPut, "Consent/no", denial("no", "Patient/patient-1", "active")).Want(http.StatusCreated)
	anyone.Get("Patient/patient-1").Want(http.StatusForbidden)
}
