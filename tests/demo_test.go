package tests

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// startDemo runs the demo in an empty folder, with an empty home, and checks at
// the end that it has left nothing in either and has logged nothing.
func startDemo(t *testing.T, args ...string) *launch.Process {
	t.Helper()
	home := t.TempDir()
	cmd := exec.Command(binary(t), append([]string{"demo"}, args...)...)
	cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), "HOME="+home, "TMPDIR="+home, "XDG_DATA_HOME=", "XDG_CONFIG_HOME=")
	p := must(launch.Start(cmd))(t)
	t.Cleanup(func() {
		p.Kill()
		if left := append(must(os.ReadDir(home))(t), must(os.ReadDir(cmd.Dir))(t)...); len(left) != 1 {
			t.Errorf("the demo left %v, beside its output", left)
		}
		if out := p.Output(); strings.Contains(out, `"level"`) || strings.Contains(out, "DATA RACE") {
			t.Errorf("the demo logged:\n%s", out)
		}
	})
	return p
}

var story = regexp.MustCompile(`(?s)\n1\. (.*)\n2\. (.*) opts out\..*\n3\. (.*)\n4\. .*403 Forbidden: \w`)

// leaverOf checks the story, and returns the name of the patient who opted out.
func leaverOf(t *testing.T, p *launch.Process) string {
	t.Helper()
	code := p.Wait(2 * time.Minute)
	parts := story.FindStringSubmatch(p.Output())
	if code != 0 || parts == nil {
		t.Fatalf("exit code %d:\n%s", code, p.Output())
	}
	before, leaver, after := parts[1], parts[2], parts[3]
	if !strings.Contains(before, leaver) || strings.Contains(after, leaver) || strings.Count(before, "born") != 3 || strings.Count(after, "born") != 2 {
		t.Errorf("the second search is not the first less %s:\n%s", leaver, p.Output())
	}
	return leaver
}

func TestTheDemoShowsAnOptOutAndStopsByItself(t *testing.T) {
	p := startDemo(t, "--for", "100ms")
	leaverOf(t, p)
	if strings.Contains(p.Output(), "visits: 0") {
		t.Errorf("the search shows no visits:\n%s", p.Output())
	}
}

func TestTheDemoTellsItsStoryOfALoadedSyntheaPatient(t *testing.T) {
	dir := testrig.Shared(t, "data/synthea/smart")
	leaver := leaverOf(t, startDemo(t, "--exit", "--load", dir))
	if files := must(filepath.Glob(filepath.Join(dir, strings.ReplaceAll(leaver, " ", "_")+"_*")))(t); len(files) != 1 {
		t.Errorf("%s is not one of the loaded patients", leaver)
	}
}

func TestTheDemoLoadsEveryPathAndPassesOverPatientsThatNoOptOutCanName(t *testing.T) {
	dir := t.TempDir()
	nameless := writeFile(t, dir, "a,b.ndjson", `{"resourceType":"Patient","id":"nameless"}`)
	named := writeFile(t, dir, "c.ndjson",
		"\uFEFF"+`{"resourceType":"Patient","id":"zoe","name":[{"family":"Quill\u202e","given":["Zoë"]}],"gender":"female","birthDate":"1970-02-03"}`+"\r\n")
	if leaver := leaverOf(t, startDemo(t, "--exit", "--load", named, "--load", nameless)); leaver != "Zoë Quill?" {
		t.Errorf("%q opted out", leaver)
	}
	p := startDemo(t, "--exit", "--load", nameless)
	if leaverOf(t, p); !strings.Contains(p.Output(), "None of the loaded patients") {
		t.Errorf("the demo does not say that it used a generated patient:\n%s", p.Output())
	}
}

func TestTheDemoNamesAFileThatItCannotLoad(t *testing.T) {
	for _, path := range []string{"missing.json", writeFile(t, t.TempDir(), "broken.json", `{"resourceType":`)} {
		if p := startDemo(t, "--load", path); p.Wait(time.Minute) != 1 || !strings.Contains(p.Output(), path) {
			t.Errorf("%s: %s", path, p.Output())
		}
	}
}

func TestTheDemosCommandsWorkAndCtrlCStopsIt(t *testing.T) {
	for _, program := range []string{"curl", "sh"} {
		if _, err := exec.LookPath(program); err != nil {
			testrig.Missing(t, program, "install curl and a POSIX shell")
		}
	}
	p := startDemo(t)
	awaitOutput(t, p, "Ctrl-C")
	_, script, _ := strings.Cut(p.Output(), "another terminal:")
	script, _, _ = strings.Cut(script, "Or open")
	script, explain, _ := strings.Cut(script, "explained")
	read := regexp.MustCompile(`curl .*/Patient/.*`).FindString(script)
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script+"\n"+read+explain)
	cmd.Env = append(os.Environ(), "no_proxy=127.0.0.1")
	output := must(cmd.Output())(t)
	answers := json.NewDecoder(bytes.NewReader(output))

	for i, want := range [][2]string{
		{"resourceType", "Patient"}, {"entry.0.resource.status", "active"}, {"resourceType", "OperationOutcome"}, {"total", "0"},
		{"entry.0.resource.status", "inactive"}, {"resourceType", "Patient"},
	} {
		var answer json.RawMessage
		if err := answers.Decode(&answer); err != nil || gjson.GetBytes(answer, want[0]).String() != want[1] {
			t.Errorf("answer %d: want %s to be %s (%v): %s", i+1, want[0], want[1], err, answer)
		}
	}
	if explanation := string(output[answers.InputOffset():]); !strings.Contains(explanation, "none of the data") || !strings.Contains(explanation, "Consent/") {
		t.Errorf("the refusal is not explained: %s", explanation)
	}
	if code := p.Stop(); code != 0 {
		t.Errorf("exit code %d after Ctrl-C", code)
	}
}

func awaitOutput(t *testing.T, p *launch.Process, text string) {
	t.Helper()
	if err := p.Await(func() bool { return strings.Contains(p.Output(), text) }); err != nil {
		t.Fatalf("waiting for %q: %v", text, err)
	}
}

// printed fetches the first URL that the demo printed with a path, as a browser would.
func printed(t *testing.T, p *launch.Process, path string) (origin, body string) {
	t.Helper()
	url := regexp.MustCompile(`http://[\d.:]+` + path).FindString(p.Output())
	res, err := (&http.Client{Jar: must(cookiejar.New(nil))(t)}).Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	return strings.TrimSuffix(url, path), string(must(io.ReadAll(res.Body))(t))
}

func TestTheDemosLinkOpensTheConsoleAndAnEditedRuleTakesEffect(t *testing.T) {
	rules := t.TempDir()
	p := startDemo(t, "--policy-dir", rules)
	awaitOutput(t, p, "Ctrl-C")
	origin, page := printed(t, p, "/console")
	for _, want := range []string{"Demo Officer", "The gateway is healthy", "1 match to review", "1 Consent not understood"} {
		if !strings.Contains(page, want) {
			t.Errorf("the console lacks %q:\n%s", want, page)
		}
	}

	_, token := printed(t, p, "/token")
	client := &gatewaytest.Client{T: t, Origin: origin, Token: token}
	client.Get("Patient/patient-4").Want(http.StatusOK)
	writeFile(t, rules, "site.rego", "package consentgate.site\n\ndeny contains \"closed\" if input.caller.subject == \"demo\"\n")
	gatewaytest.Eventually(t, "the rule refuses", func() bool { return client.Get("Patient/patient-4").Status == http.StatusForbidden })
	awaitOutput(t, p, "loaded the policies")
	writeFile(t, rules, "site.rego", "package consentgate.site\n\ndeny contains\n")
	awaitOutput(t, p, "site.rego:")
	if code := p.Stop(); code != 0 {
		t.Errorf("exit code %d after Ctrl-C", code)
	}
}
