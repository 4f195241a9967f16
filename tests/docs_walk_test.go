package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// withoutRacePause spares the second that a binary with the race detector sleeps as it exits.
func withoutRacePause(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(cmd.Env, "GORACE="+os.Getenv("GORACE")+" atexit_sleep_ms=0")
	return cmd
}

// follower does what a page says, as a new user would. It saves a block that
// follows "Save this as `FILE`:", and runs every sh block. A text block is what
// the script before it prints, where … stands for anything.
type follower struct {
	t      *testing.T
	dir    string
	port   string // in place of the page's 9000
	demo   *launch.Process
	output string
}

func follow(t *testing.T, name string) {
	for _, program := range []string{"curl", "sh"} {
		if _, err := exec.LookPath(program); err != nil {
			testrig.Missing(t, program, "install curl and a POSIX shell")
		}
	}
	f := &follower{t: t, dir: t.TempDir(), port: fmt.Sprint(testrig.FreePort(t))}
	f.remember("")
	checked := 0
	for _, block := range readDocPage(t, name).blocks {
		text := strings.ReplaceAll(block.text, "localhost:9000", "localhost:"+f.port)
		switch file := captured("Save this as `([^`]+)`:\\s*$", block.lead); {
		case file != nil:
			f.save(file[0], text)
		case block.language == "sh":
			f.run(block.lead, text)
		case block.language == "text":
			f.expect(text)
			checked++
		}
	}
	if checked == 0 {
		t.Errorf("%s shows no output to check", name)
	}
}

// remember sets variables for the scripts that follow.
func (f *follower) remember(assignments string) { writeFile(f.t, f.dir, "variables", assignments) }

func (f *follower) save(name, text string) {
	if !strings.HasSuffix(name, ".rego") || strings.HasSuffix(name, "_test.rego") {
		writeFile(f.t, f.dir, name, text)
		return
	}
	loads := func() int { return strings.Count(f.demo.Output(), "loaded the policies") }
	before := loads()
	writeFile(f.t, f.dir, name, text)
	f.await(f.demo, func() bool { return loads() > before })
}

func (f *follower) await(p *launch.Process, ready func() bool) {
	if err := p.Await(ready); err != nil {
		f.t.Fatal(err)
	}
}

func (f *follower) run(lead, script string) {
	// The binary is built once for all tests, by that same command.
	script = strings.Replace(script, "go build ./cmd/consentgate\n", "", 1)
	if _, err := os.Lstat(filepath.Join(f.dir, "consentgate")); err != nil {
		if err := os.Symlink(binary(f.t), filepath.Join(f.dir, "consentgate")); err != nil {
			f.t.Fatal(err)
		}
	}
	if strings.Contains(lead, "`GATEWAY=…` and `AUTH=…`") {
		script = strings.Join(captured(`(?m)^ *((?:GATEWAY|AUTH)=.*\n)`, f.demo.Output()), "") + script
	}
	if strings.Contains(lead, "the demo's first line") {
		address := regexp.MustCompile(`http://\S+`)
		first, _, _ := strings.Cut(f.demo.Output(), "\n")
		script = address.ReplaceAllLiteralString(script, address.FindString(first))
	}

	serving := regexp.MustCompile(`(?m)^\./consentgate (demo|run)\b`)
	serves := serving.FindStringSubmatch(script)
	if serves != nil && serves[1] == "demo" && f.demo != nil {
		f.demo.Stop()
	}
	cmd := launch.Command(f.dir, "sh", "-aec", ". ./variables\n"+serving.ReplaceAllString(script, "exec $0")+"export -p >variables")
	cmd.Env = append(cmd.Env, "no_proxy=127.0.0.1,localhost", "TMPDIR="+f.dir)
	p := must(launch.Start(withoutRacePause(cmd)))(f.t)
	f.t.Cleanup(p.Kill)
	switch {
	case serves == nil:
		const doctorWarns = 2
		if code := p.Wait(2 * time.Minute); code != 0 && (code != doctorWarns || !strings.HasPrefix(script, "./consentgate doctor")) {
			f.t.Fatalf("exit code %d from\n%s\n%s", code, script, p.Output())
		}
	case serves[1] == "demo":
		f.demo = p
		f.await(p, func() bool { return strings.Contains(p.Output(), "Ctrl-C") })
	default:
		f.await(p, launch.Answers("http://localhost:"+f.port+"/readyz"))
	}
	f.output = p.Output()
	f.t.Logf("%s\n%s", script, f.output)
}

func (f *follower) expect(shown string) {
	rest := f.output
	for _, piece := range strings.FieldsFunc(shown, func(c rune) bool { return c == '…' || c == '\n' }) {
		var found bool
		if _, rest, found = strings.Cut(rest, piece); !found {
			f.t.Fatalf("the page shows %q, which is not there in\n%s", piece, f.output)
		}
	}
}

func TestTheREADMELeadsFromTheDemoToARuleThatIsTestedEnforcedAndExplained(t *testing.T) {
	t.Parallel()
	follow(t, "README.md")
}

func TestGettingStartedLeadsToAnOptOutThatIsEnforcedAndAudited(t *testing.T) {
	t.Parallel()
	follow(t, "docs/getting-started.md")
}
