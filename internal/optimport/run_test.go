package optimport

import (
	"context"
	"encoding/csv"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/sample"
)

// A job is an import into a real gateway, whose first answers a test may replace.
type job struct {
	Options
	t        *testing.T
	server   *gatewaytest.Client
	recorder *gatewaytest.Client
	instead  []http.HandlerFunc
	requests int
	waits    []time.Duration
}

func newJob(t *testing.T, list string) *job {
	fhirServer := sample.New(sample.Options{})
	j := &job{t: t, server: gatewaytest.Direct(t, fhirServer)}
	j.server.Put(`{"resourceType":"Patient","id":"p","identifier":[{"system":"` + gatewaytest.EIDSystem + `","value":"100001"}]}`)
	g := gatewaytest.Start(t, gatewaytest.Options{Handler: fhirServer, Routes: func(p gateway.Parts) []exchange.Route {
		service, err := optout.New(optout.Options{Server: p.Server, Index: p.Index, Store: p.Store})
		if err != nil {
			t.Fatal(err)
		}
		return service.Routes()
	}})
	j.recorder = g.As(caller.Administrator)
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if j.requests++; j.requests <= len(j.instead) {
			j.instead[j.requests-1](w, r)
		} else {
			g.Handler.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(front.Close)
	dir := t.TempDir()
	j.Options = Options{
		Format: Format{EIDSystem: gatewaytest.EIDSystem}, File: filepath.Join(dir, "list.csv"), Result: filepath.Join(dir, "result.csv"),
		Gateway: front.URL, Token: g.As(caller.OptOutPartner).Token, Workers: 1, Out: io.Discard, Progress: io.Discard,
		sleep: func(_ context.Context, d time.Duration) error { j.waits = append(j.waits, d); return nil },
	}
	j.write(list)
	return j
}

func (j *job) write(list string) {
	if err := os.WriteFile(j.File, []byte(list), 0o600); err != nil {
		j.t.Fatal(err)
	}
}

// run wants an error that holds the text, or none, and these outcomes.
func (j *job) run(ctx context.Context, problem string, outcomes ...string) {
	j.t.Helper()
	if err := Run(ctx, j.Options); (err == nil) != (problem == "") || err != nil && !strings.Contains(err.Error(), problem) {
		j.t.Errorf("got %v, want %q", err, problem)
	}
	if outcomes == nil {
		return
	}
	rows, err := csv.NewReader(strings.NewReader(fixture(j.t, j.Result))).ReadAll()
	if err != nil || !slices.EqualFunc(rows[1:], outcomes, func(row []string, want string) bool { return row[1] == want }) {
		j.t.Errorf("got %q (%v), want %v", rows, err, outcomes)
	}
}

func answer(status int, retryAfter string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", retryAfter)
		w.Header().Set("Location", "/optout")
		w.WriteHeader(status)
	}
}

func TestADryRunSendsNothingAndASecondRunAddsNothing(t *testing.T) {
	for _, sample := range []string{"testdata/list.csv", "testdata/list.ndjson"} {
		j := newJob(t, fixture(t, sample))
		j.DryRun, j.Organization = true, "Mercy Café"
		if j.run(t.Context(), "", ready, ready, ready, ready); j.requests > 0 {
			t.Error("the dry run made a request")
		}
		j.DryRun = false
		j.run(t.Context(), "", optedOut, optedOut, optedOut, optedOut)
		j.Result += ".second" // so that every row is sent again
		j.run(t.Context(), "", already, already, already, already)
		if len(j.server.All("Patient")) != 4 || len(j.server.All("Consent")) != 4 || !strings.Contains(j.server.Get("Consent").Body, "Mercy Caf") {
			t.Errorf("%s: the server has %v and %s", sample, j.server.All("Patient"), j.server.Get("Consent").Body)
		}
	}
}

func TestEachRowGetsItsOwnOutcome(t *testing.T) {
	j := newJob(t, `{"eid":"999"}
{"first":"Ann","last":"Lee","dob":"1980-01-01","sex":"F"}
{"name":[{"family":"Ng","given":["Bo"]}],"birthDate":"1990-01-01","multipleBirthInteger":99}
{"eid":"100001","optout":false}
{"eid":"100001"}`)
	for _, id := range []string{"a", "b"} {
		j.server.Put(`{"resourceType":"Patient","id":"` + id + `","name":[{"family":"Lee","given":["Ann"]}],"birthDate":"1980-01-01","gender":"female"}`)
	}
	j.run(t.Context(), "3 of 5 rows need attention, the first on line 1", notFound, doubtful, invalid, skipped, optedOut)
	if result := fixture(t, j.Result); !strings.Contains(result, "Patient.multipleBirthInteger") {
		t.Errorf("the gateway's reason is missing: %s", result)
	}
}

func TestItWaitsAsLongAsRetryAfterSays(t *testing.T) {
	j := newJob(t, "EID\n100001\n")
	const busy = http.StatusTooManyRequests
	j.instead = []http.HandlerFunc{answer(busy, "7"), answer(busy, ""), answer(503, "3"), answer(busy, "2"), answer(busy, time.Now().Add(30*time.Minute).UTC().Format(http.TimeFormat))}
	j.run(t.Context(), "", optedOut)
	if !slices.Equal(j.waits[:4], []time.Duration{7 * time.Second, time.Second, 3 * time.Second, 2 * time.Second}) || j.waits[4] < 20*time.Minute {
		t.Error(j.waits)
	}
}

func TestWhatEveryRowWouldMeetStopsTheRun(t *testing.T) {
	for problem, handler := range map[string]http.HandlerFunc{
		"CONSENTGATE_TOKEN": answer(401, ""), "without /fhir": answer(404, ""), "answered 307": answer(307, ""),
		"not an opt-out service": answer(200, ""), "again later": answer(429, "99999999999"),
	} {
		j := newJob(t, "EID\n100001\n2\n")
		j.instead = []http.HandlerFunc{handler}
		if j.run(t.Context(), problem, notSent, notSent); j.requests != 1 {
			t.Errorf("%s: %d requests", problem, j.requests)
		}
	}
	j := newJob(t, "EID\n"+strings.Repeat("1\n", maxStreak+1))
	j.instead = slices.Repeat([]http.HandlerFunc{answer(500, "")}, 100)
	j.run(t.Context(), "rows failed in turn", append(slices.Repeat([]string{failed}, maxStreak), notSent)...)
}

func TestAnInterruptedRunStillHasItsResult(t *testing.T) {
	j := newJob(t, "EID\n100001\n")
	ctx, interrupt := context.WithCancel(t.Context())
	j.instead = []http.HandlerFunc{answer(429, "600")}
	j.sleep = func(ctx context.Context, d time.Duration) error { interrupt(); return sleep(ctx, d) }
	j.run(ctx, "interrupted", notSent)
	j.run(t.Context(), "", optedOut)
}

func TestItOverwritesNeitherTheListNorAnotherFile(t *testing.T) {
	const list = "EID\n100001\n"
	j := newJob(t, list)
	link, other := j.File+".link", j.File+".other"
	if os.Link(j.File, link) != nil || os.WriteFile(other, []byte("notes"), 0o600) != nil {
		t.Fatal("the files cannot be made")
	}
	for path, problem := range map[string]string{j.File: "the list itself", link: "the list itself", other: "not the result of an import"} {
		j.Result = path
		j.run(t.Context(), problem)
	}
	if fixture(t, j.File) != list || fixture(t, other) != "notes" || j.requests > 0 {
		t.Error("a file changed, or a row was sent with nowhere to put its outcome")
	}
}

func TestAFilePastTheLimitIsRefused(t *testing.T) {
	j := newJob(t, "")
	if err := os.Truncate(j.File, maxFile+1); err != nil {
		t.Fatal(err)
	}
	j.run(t.Context(), "limit of 256 MiB")
}

func TestASecondRunLeavesAloneWhoeverOptedBackIn(t *testing.T) {
	j := newJob(t, "EID\n100001\n999\n")
	active := func() int { return len(j.server.All("Consent?status=active")) }
	j.run(t.Context(), "need attention", optedOut, notFound)
	j.recorder.Do(http.MethodDelete, "/optout/100001", "").Want(http.StatusOK)
	j.recorder.Put(`{"resourceType":"Patient","id":"q","identifier":[{"system":"` + gatewaytest.EIDSystem + `","value":"100002"}]}`)
	j.write("EID\n100001\n100002\n")
	j.run(t.Context(), "", already, optedOut)
	j.DryRun = true
	j.run(t.Context(), "dry run")
	j.DryRun = false
	if j.run(t.Context(), "", already, already); active() != 1 {
		t.Errorf("%d opt-outs are active", active())
	}
	// A new line is a new request.
	j.write("EID\n100001\n100002\n100001\n")
	if j.run(t.Context(), "", already, already, optedOut); active() != 2 {
		t.Errorf("%d opt-outs are active", active())
	}
}

func TestARunAtAMistypedGatewayKeepsTheRecordOfWhatIsDone(t *testing.T) {
	for problem, status := range map[string]int{"without /fhir": http.StatusNotFound, "need attention": http.StatusBadGateway} {
		j := newJob(t, "EID\n100001\n")
		j.run(t.Context(), "", optedOut)
		j.recorder.Do(http.MethodDelete, "/optout/100001", "").Want(http.StatusOK)

		right := j.Gateway
		j.Gateway, j.instead = right+"/fhir", slices.Repeat([]http.HandlerFunc{answer(status, "")}, j.requests+maxFailures)
		j.run(t.Context(), problem, optedOut)
		j.Gateway, j.instead = right, nil
		if j.run(t.Context(), "", already); len(j.server.All("Consent?status=active")) > 0 {
			t.Errorf("after a %d, the opt-in was undone", status)
		}
	}
}

func TestAResultWithAnotherVersionsMarksStopsTheRun(t *testing.T) {
	j := newJob(t, "EID\n100001\n")
	j.run(t.Context(), "", optedOut)
	if err := os.WriteFile(j.Result, []byte(strings.Replace(fixture(t, j.Result), markFormat, "v2-", 1)), 0o600); err != nil {
		t.Fatal(err)
	}
	if j.run(t.Context(), "line 2 that this version cannot read", optedOut); j.requests != 1 {
		t.Errorf("%d requests", j.requests)
	}
}

func TestAnEarlierResultCoversNeitherAnotherGatewayNorANamesake(t *testing.T) {
	const list = "Name,DOB,SSN\nAnn Lee,1980-01-01,900112233\n"
	trial, j := newJob(t, list), newJob(t, list)
	trial.run(t.Context(), "", optedOut)
	j.Result = trial.Result
	j.run(t.Context(), "", optedOut)
	j.write(strings.Replace(list, "900112233", "900445566", 1))
	if _ = Run(t.Context(), j.Options); j.requests != 2 { // whatever the matcher makes of her
		t.Errorf("%d requests", j.requests)
	}
}

func TestOnlyItsOwnerCanReadTheResult(t *testing.T) {
	j := newJob(t, "EID\n100001\n")
	if os.WriteFile(j.Result, nil, 0o600) != nil || os.Chmod(j.Result, 0o644) != nil {
		t.Fatal("the file cannot be made")
	}
	j.run(t.Context(), "", optedOut)
	if info, err := os.Stat(j.Result); err != nil || info.Mode().Perm() != 0o600 {
		t.Error(info.Mode(), err)
	}
}
