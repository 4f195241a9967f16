package tests

import (
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/testrig"
)

// The benchmark fails unless the answers are filtered. Its figures are not looked at here.
func TestTheBenchmarkRuns(t *testing.T) {
	if _, err := exec.LookPath("redis-server"); err != nil {
		testrig.Missing(t, "redis-server", "apt-get install redis-server, or brew install redis")
	}
	must(os.ReadDir("bench"))(t) // so that a change there is not met by a cached pass
	rows := []string{"read", "page50", "page1000", "callers", "distinct50", "labels", "consents200", "latency"}
	if runtime.GOOS == "linux" {
		rows = append(rows, "size", "export", "scale", "soak")
	}
	out, err := exec.CommandContext(t.Context(), "go", "run", "./bench", "-binary", binary(t),
		"-duration", "20ms", "-rounds", "1", "-connections", "2", "-export", "2MiB",
		"-consents", "200", "-soak", "1s", "-rows", strings.Join(rows, ",")).CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for _, row := range rows {
		if !strings.Contains(string(out), "| `"+row+"` |") {
			t.Errorf("no row %s:\n%s", row, out)
		}
	}
}
