package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

const (
	module    = "github.com/consentgate/consentgate"
	clockSkew = 3 * time.Second
	// canSkew is whether package skew works here.
	canSkew = runtime.GOOS == "linux" && runtime.GOARCH == "amd64"
	noSkew  = "the gateways' clocks agree: they are set apart only on linux/amd64, in a binary that the checker builds"
)

// buildSkewed builds cmd/consentgate with one more import, of package skew.
// That costs a link, where a change to package time would compile everything.
func buildSkewed(ctx context.Context, dir string) (string, error) {
	folder, err := exec.CommandContext(ctx, "go", "list", "-f", "{{.Dir}}", module+"/cmd/consentgate").Output()
	if err != nil {
		return "", fmt.Errorf("finding cmd/consentgate, which takes Go and a working folder in the repository: %w", err)
	}
	source, overlay := filepath.Join(dir, "skew.go"), filepath.Join(dir, "overlay.json")
	if err := os.WriteFile(source, fmt.Appendf(nil, "package main\n\nimport _ %q\n", module+"/internal/testrig/skew"), 0o600); err != nil {
		return "", err
	}
	defer os.Remove(source)
	added := filepath.Join(strings.TrimSpace(string(folder)), "skew.go")
	text, _ := json.Marshal(map[string]any{"Replace": map[string]string{added: source}}) // strings always encode
	if err := os.WriteFile(overlay, text, 0o600); err != nil {
		return "", err
	}
	defer os.Remove(overlay)
	return launch.Build(ctx, dir, "-overlay", overlay)
}

// A clock is a file with an offset, which libfaketime or package skew reads.
type clock string

func (c clock) set(offset time.Duration) error {
	if err := os.WriteFile(string(c)+".new", fmt.Appendf(nil, "%+d\n", int(offset.Seconds())), 0o600); err != nil {
		return err
	}
	return os.Rename(string(c)+".new", string(c))
}

func libfaketime() string {
	for _, pattern := range []string{"/usr/lib/*/faketime", "/usr/lib*/faketime", "/usr/local/lib/faketime"} {
		if found, _ := filepath.Glob(pattern + "/libfaketimeMT.so.1"); len(found) > 0 {
			return found[0]
		}
	}
	return ""
}

// faketime is the environment in which Redis goes by the clock.
func (c clock) faketime() []string {
	// libfaketime cannot start under jemalloc, so the C library's malloc goes first.
	return []string{"LD_PRELOAD=" + libfaketime() + " libc.so.6", "FAKETIME_TIMESTAMP_FILE=" + string(c), "FAKETIME_CACHE_DURATION=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"}
}

// offset is the gateway's place in a row of clocks that are behind, right and
// ahead. The row has turned 0 times, except during clocks-apart.
func (n *node) offset(turns int) time.Duration {
	return time.Duration((n.number+turns)%gateways-gateways/2) * clockSkew
}

// isOffBy goes by the Date of an answer, which has whole seconds.
func (n *node) isOffBy(offset time.Duration) bool {
	asked := time.Now()
	res, err := prober.Get("http://" + n.address + "/healthz")
	if err != nil {
		return false
	}
	defer res.Body.Close()
	date, err := http.ParseTime(res.Header.Get("Date"))
	return err == nil && time.Since(asked) < time.Second && date.Sub(asked.Add(offset)).Abs() <= time.Second
}

func (t *trial) seeClocks(turns int) {
	if !t.skewed {
		return
	}
	for _, n := range t.nodes {
		t.see(fmt.Sprintf("the clock of gateway %d off by %s", n.number, n.offset(turns)), func() bool { return n.isOffBy(n.offset(turns)) })
	}
}

// clocksApart steps every clock three times. Redis's goes to one side, the FHIR
// server's and the issuer's to the other, and each gateway's to the next one's place.
func clocksApart(t *trial) {
	for i, offset := range []time.Duration{clockSkew, -clockSkew, 0} {
		t.server.skew.Store(int64(offset))
		t.issueTokens(offset)
		t.must(t.redis.clock.set(-offset))
		for _, n := range t.nodes {
			t.must(n.clock.set(n.offset(i + 1)))
		}
		t.seeClocks(i + 1)
		t.see("Redis's clock moved", func() bool {
			now, err := t.redis.primary().client.Time(t.ctx).Result()
			return err == nil && (time.Until(now)+offset).Abs() < clockSkew/3
		})
		if offset != 0 {
			t.outlast()
			t.seeOptOuts(t.nodes...)
			t.seeCare(t.nodes...)
		}
	}
}
