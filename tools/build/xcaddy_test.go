package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// shareTheBuildCache has xcaddy compile as this test was compiled. With its own
// flags it would compile Caddy and OPA once more, which takes minutes.
func shareTheBuildCache(t *testing.T) {
	t.Setenv("XCADDY_GO_BUILD_FLAGS", "-ldflags=-w")
	info, _ := debug.ReadBuildInfo()
	if slices.Contains(info.Settings, debug.BuildSetting{Key: "CGO_ENABLED", Value: "1"}) {
		t.Setenv("CGO_ENABLED", "1")
	}
	if slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Setenv("GOFLAGS", os.Getenv("GOFLAGS")+" -race")
	}
}

// prepare returns the xcaddy command. These builds need the network and link all
// of Caddy, so they run only where it is installed.
func prepare(t *testing.T) (xcaddy string) {
	t.Helper()
	xcaddy, err := exec.LookPath("xcaddy")
	if err != nil {
		testrig.Missing(t, "xcaddy", "go install github.com/caddyserver/xcaddy/cmd/xcaddy@v0.4.5, and put Go's bin folder on PATH")
	}
	shareTheBuildCache(t)
	// As docs/install.md has it for plain xcaddy.
	cache, err := goEnv("GOMODCACHE")
	if err != nil {
		t.Fatal(err)
	}
	proxies, err := proxiesBehind(filepath.Join(cache, "cache", "download"))
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("GOPROXY", proxies)
	if err := launch.DependOnSources(testrig.Root()); err != nil {
		t.Fatal(err)
	}
	return xcaddy
}

func TestTheBinaryOfXcaddyJSONRunsTheDemo(t *testing.T) {
	prepare(t)
	dir := t.TempDir()
	binary := filepath.Join(dir, "consentgate.exe")
	if err := build(t.Context(), filepath.Join(testrig.Root(), "xcaddy.json"), binary); err != nil {
		t.Fatal(err)
	}
	if out, err := launch.Command(dir, binary, "demo", "--exit").CombinedOutput(); err != nil || !strings.Contains(string(out), "403 Forbidden") {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestPlainXcaddyBuildsInTheExampleProcessorAndItRuns(t *testing.T) {
	xcaddy, dir := prepare(t), t.TempDir()
	example, err := read(filepath.Join(testrig.Root(), "examples", "processor", "xcaddy.json"))
	if err != nil {
		t.Fatal(err)
	}
	binary := filepath.Join(dir, "consentgate.exe")
	cmd := exec.CommandContext(t.Context(), xcaddy, "build", example.CaddyVersion, "--output", binary,
		"--with", "github.com/consentgate/consentgate=.", "--with", "example.org/requirecriteria=./examples/processor")
	cmd.Dir = testrig.Root()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}

	server := httptest.NewServer(sample.New(sample.Options{}))
	defer server.Close()
	origin := fmt.Sprint("http://127.0.0.1:", testrig.FreePort(t))
	write(t, dir, map[string]string{"Caddyfile": launch.GlobalOptions("off", "") + fmt.Sprintf(`%s {
	fhir_consent %s/fhir {
		allow_anonymous Reader
		processor require_criteria Patient
	}
}`, origin, server.URL)})
	gateway, err := launch.Start(launch.Command(dir, binary, "run"))
	if err != nil {
		t.Fatal(err)
	}
	defer gateway.Kill()
	if err := gateway.Await(launch.Answers(origin + "/readyz")); err != nil {
		t.Fatal(err)
	}
	for query, want := range map[string]string{"": "A search for Patient needs a criterion.", "?family=x": `"searchset"`} {
		res, err := http.Get(origin + "/fhir/Patient" + query)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(res.Body)
		if res.Body.Close(); err != nil || !strings.Contains(string(body), want) {
			t.Errorf("Patient%s gives %d, %v: %s", query, res.StatusCode, err, body)
		}
	}
}
