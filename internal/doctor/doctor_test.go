package doctor

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/partner/partnertest"
)

// wantProblems compares the warnings and failures, in order. Each is given as
// its level, a colon, and a part of its text.
func wantProblems(t *testing.T, r *Report, want ...string) {
	t.Helper()
	problems := slices.DeleteFunc(slices.Clone(r.findings), func(f finding) bool { return f.Level == levelOK })
	same := slices.EqualFunc(problems, want, func(f finding, want string) bool {
		level, text, _ := strings.Cut(want, ": ")
		return f.Level == level && strings.Contains(f.Text, text) && f.Fix != ""
	})
	if !same || len(r.findings) == 0 {
		t.Errorf("want %q, got\n%s", want, text(r))
	}
}

func text(r *Report) string {
	var b strings.Builder
	_ = r.WriteText(&b)
	return b.String()
}

func TestTheExitStatusFollowsTheWorstFinding(t *testing.T) {
	r := new(Report)
	r.OK("a", "fine")
	well := r.ExitStatus()
	r.Warn("a", "mend it", "risky")
	warned := r.ExitStatus()
	r.Fail("a", "mend it", "broken")
	if got := []int{well, warned, r.ExitStatus()}; !slices.Equal(got, []int{0, 2, 1}) {
		t.Errorf("got %v", got)
	}
}

func TestAServersWordsCannotSteerTheTerminal(t *testing.T) {
	r := new(Report)
	r.OK("server", "%s", "HAPI\x1b[2J\r")
	if got := text(r); strings.ContainsAny(got, "\x1b\r") || !strings.Contains(got, "HAPI") {
		t.Errorf("got %q", got)
	}
}

func TestACertificateIsJudgedByTheTimeItHasLeft(t *testing.T) {
	issue := func(from, until int) *partnertest.Identity {
		return partnertest.Issue(t, nil, "county", func(c *x509.Certificate) {
			c.NotBefore, c.NotAfter = time.Now().AddDate(0, 0, from), time.Now().AddDate(0, 0, until)
		})
	}
	for name, c := range map[string]struct {
		id   *partnertest.Identity
		want []string
	}{
		"current":     {issue(-100, 200), nil},
		"short-lived": {issue(-3, 3), nil},
		"ending":      {issue(-300, 20), []string{"warning: expires on"}},
		"ended":       {issue(-300, -1), []string{"failure: expired on"}},
		"early":       {issue(2, 300), []string{"failure: not valid before"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := new(Report)
			r.KeyPair("It", c.id.File, c.id.KeyFile)
			wantProblems(t, r, c.want...)
		})
	}

	old, _ := os.ReadFile(issue(-300, -1).File)
	successor, _ := os.ReadFile(issue(-1, 300).File)
	both := filepath.Join(t.TempDir(), "pins.pem")
	if err := os.WriteFile(both, append(old, successor...), 0o600); err != nil {
		t.Fatal(err)
	}
	r := new(Report)
	r.Alternatives("The pins", both)
	r.Alternatives("The CA", both+".missing")
	r.KeyPair("It", issue(-1, 300).File, issue(-1, 300).KeyFile)
	wantProblems(t, r, "failure: The CA cannot be read", "failure: does not match")
}
