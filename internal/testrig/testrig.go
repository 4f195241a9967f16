// Package testrig gives tests the real parts that they run against: Redis, a
// HAPI FHIR server and FHIR clients. Only tests import it.
package testrig

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// startDir is read before any test can change directory.
var startDir, _ = os.Getwd()

var root = sync.OnceValue(func() string {
	for dir := startDir; ; dir = filepath.Dir(dir) {
		if exists(filepath.Join(dir, "go.mod")) {
			return dir
		}
		if dir == filepath.Dir(dir) {
			panic("testrig: no go.mod in or above " + startDir + "; run tests from inside the repository")
		}
	}
})

// Root returns the absolute path of the repository.
func Root() string { return root() }

// Shared returns the path of rel in the folder "shared" beside the repository.
// That folder is optional, so its absence skips the test even in CI.
func Shared(t testing.TB, rel string) string {
	t.Helper()
	path := filepath.Join(Root(), "..", "shared", filepath.FromSlash(rel))
	if !exists(path) {
		t.Skipf("optional test data ../shared/%s is not beside the repository", rel)
	}
	return path
}

// FreePort returns a loopback TCP port that nothing listens on. It never
// returns the same port twice in one process, so a test may pick several
// before it binds any.
func FreePort(t testing.TB) int {
	t.Helper()
	for range 100 {
		port, err := launch.ProbePort(0)
		if err != nil {
			t.Fatalf("finding a free port: %v", err)
		}
		if _, taken := givenPorts.LoadOrStore(port, true); !taken {
			return port
		}
	}
	t.Fatal("finding a free port: the system keeps offering ports already handed out")
	return 0
}

var givenPorts sync.Map

// serve starts a server, and leaves it running only if it gets ready within the limit.
func serve(cmd *exec.Cmd, limit time.Duration, ready func(output string) bool) (*launch.Process, error) {
	p, err := launch.Start(cmd)
	if err != nil {
		return nil, err
	}
	if err := p.AwaitWithin(limit, func() bool { return ready(p.Output()) }); err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
