package testrig

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

const hapiVariable = "CONSENTGATE_TEST_HAPI"

var httpClient = &http.Client{Timeout: 5 * time.Minute}

// hapi is the server that the tests of this process share. A failure to start
// is kept too, so that each later test does not wait for it again.
var hapi struct {
	sync.Mutex
	base    string
	err     error
	running *launch.Process // nil for a server that someone else started
}

// HAPI returns the base URL of a real HAPI FHIR server, and starts it on first
// use. All tests of the process share it, so each should use ids of its own.
// If CONSENTGATE_TEST_HAPI holds a base URL, that server is used instead, and
// must be running.
func HAPI(t testing.TB) string {
	t.Helper()
	given := strings.TrimRight(strings.TrimSpace(os.Getenv(hapiVariable)), "/")
	if given == "" {
		needHAPIBuild(t)
	}
	hapi.Lock()
	defer hapi.Unlock()
	if hapi.base == "" && hapi.err == nil {
		if given != "" {
			hapi.base, hapi.err = given, checkGivenHAPI(given)
		} else {
			hapi.base, hapi.running, hapi.err = startHAPI()
		}
	}
	if hapi.err != nil {
		t.Fatal(hapi.err)
	}
	return hapi.base
}

// StopHAPI stops the server that HAPI started, if it started one. Call it from
// TestMain, after the tests have run.
func StopHAPI() {
	hapi.Lock()
	defer hapi.Unlock()
	if hapi.running != nil {
		hapi.running.Kill()
		_ = os.RemoveAll(hapi.running.Cmd.Dir)
	}
	hapi.base, hapi.running, hapi.err = "", nil, nil
}

func needHAPIBuild(t testing.TB) {
	t.Helper()
	for _, program := range []string{"java", "sh"} {
		if _, err := exec.LookPath(program); err != nil {
			Missing(t, program+" (for HAPI FHIR)", "install JDK 17, Maven and a POSIX shell, then run tests/hapi/run --build")
		}
	}
	if !exists(filepath.Join(Root(), "tests", "hapi", "target", "built")) {
		Missing(t, "the HAPI FHIR build", "run tests/hapi/run --build (needs JDK 17 and Maven)")
	}
}

func checkGivenHAPI(base string) error {
	resp, err := httpClient.Get(base + "/metadata?_summary=true")
	if err != nil {
		return fmt.Errorf("%s does not name a running server: %w", hapiVariable, err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s is not a FHIR base URL: %s/metadata answers %s", hapiVariable, base, resp.Status)
	}
	return nil
}

var hapiReady = regexp.MustCompile(`HAPI is ready at (\S+)\r?\n`)

func startHAPI() (base string, p *launch.Process, err error) {
	dir, err := os.MkdirTemp("", "consentgate-hapi-")
	if err != nil {
		return "", nil, err
	}
	defer func() {
		if err != nil {
			_ = os.RemoveAll(dir)
			err = fmt.Errorf("starting HAPI: %w", err)
		}
	}()
	cmd := exec.Command("sh", filepath.Join(Root(), "tests", "hapi", "run"), "--stop-on-eof", "0")
	cmd.Dir = dir
	// cmd holds this pipe open. It closes when the test process ends, however
	// that happens and on every system, and the server then stops.
	if _, err = cmd.StdinPipe(); err != nil {
		return "", nil, err
	}
	// The limit allows for a rebuild on a busy machine.
	p, err = serve(cmd, 5*time.Minute, func(log string) bool {
		if m := hapiReady.FindStringSubmatch(log); m != nil {
			base = m[1]
		}
		return base != ""
	})
	return base, p, err
}
