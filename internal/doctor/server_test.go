package doctor

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
	"github.com/consentgate/consentgate/internal/upstream"
)

// habit changes how a server answers.
type habit func(w http.ResponseWriter, r *http.Request, server http.Handler)

func examineAt(t *testing.T, base string, handler http.Handler) *Report {
	t.Helper()
	connect := func(tokens oauth2.TokenSource) *upstream.Server {
		server, err := upstream.New(upstream.Options{Base: base, Proxy: upstream.Handler(handler), Tokens: tokens})
		if err != nil {
			t.Fatal(err)
		}
		return server
	}
	r, server := new(Report), connect(oauth2.StaticTokenSource(&oauth2.Token{AccessToken: "ours"}))
	r.Server(t.Context(), server, connect(nil), server.Bases())
	return r
}

// examineSample looks at a server that asks for credentials, and fails the test at any write.
func examineSample(t *testing.T, options sample.Options, patients int, h habit) *Report {
	t.Helper()
	server := sample.New(options)
	for _, resource := range synthetic.Patients(1, patients) {
		if err := server.Put(resource); err != nil {
			t.Fatal(err)
		}
	}
	r := examineAt(t, "http://fhir.test/fhir", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method != http.MethodGet:
			t.Errorf("doctor sent %s %s", r.Method, r.URL)
		case r.Header.Get("Authorization") == "":
			w.WriteHeader(http.StatusUnauthorized)
		case h != nil:
			h(w, r, server)
		default:
			server.ServeHTTP(w, r)
		}
	}))
	if got := text(r); strings.Contains(got, "patient-1") || strings.Contains(got, "100001") {
		t.Errorf("the report holds patient data:\n%s", got)
	}
	return r
}

// on gives the habit to the requests whose path and query hold a text.
func on(part string, h habit) habit {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.Contains(strings.Replace(r.URL.RequestURI(), "_count=1&", "", 1), part) {
			h(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}
}

func status(code int) habit {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(code) }
}

func findsNothing(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	fmt.Fprint(w, `{"resourceType":"Bundle"}`)
}

func ignores(param string) habit {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		query := r.URL.Query()
		query.Del(param)
		r.URL.RawQuery = query.Encode()
		server.ServeHTTP(w, r)
	}
}

func says(old, instead string) habit {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		answer := httptest.NewRecorder()
		server.ServeHTTP(answer, r)
		w.WriteHeader(answer.Code)
		_, _ = w.Write(bytes.ReplaceAll(answer.Body.Bytes(), []byte(old), []byte(instead)))
	}
}

func TestASoundServerHasNoFindingsWhateverItsPaging(t *testing.T) {
	for paging := range sample.PagingGoogle + 1 {
		for _, lenient := range []bool{false, true} {
			r := examineSample(t, sample.Options{Paging: paging, IgnoreUnknown: lenient, NoIdentifierModifier: true}, 3, nil)
			if wantProblems(t, r); !strings.Contains(text(r), "can follow the server's paging links") || !strings.Contains(text(r), "No write was tried") {
				t.Errorf("a check is missing:\n%s", text(r))
			}
		}
	}
}

func TestEachFaultOfAServerIsNamed(t *testing.T) {
	throttled := 0
	for name, c := range map[string]struct {
		options sample.Options
		habit   habit
		want    []string
	}{
		"R5":                 {habit: says(`"4.0.1"`, `"5.0.0"`), want: []string{`failure: speaks FHIR "5.0.0"`}},
		"a wrong base":       {habit: status(404), want: []string{"failure: no CapabilityStatement"}},
		"a wrong token":      {habit: status(401), want: []string{"failure: answers 401"}},
		"no right to search": {habit: on("/Consent", status(403)), want: []string{"failure: cannot search or read Consent (403)"}},
		"no right to read":   {habit: on("/Patient/patient-", status(403)), want: []string{"failure: cannot search or read Patient (403)"}},
		"read-only":          {habit: says(`"create"`, `"vread"`), want: []string{"warning: does not offer create of Consent"}},
		"no Person":          {habit: on("/Person", status(404)), want: []string{"warning: has no Person"}},
		"no CareTeam":        {habit: on("/CareTeam", status(404))},

		"ignores identifier":  {habit: on("/Patient", ignores("identifier")), want: []string{"failure: silently ignores Patient?identifier"}},
		"ignores link":        {habit: ignores("link"), want: []string{"warning: silently ignores Patient?link"}},
		"refuses birthdate":   {habit: on("birthdate", status(400)), want: []string{"failure: answers 400 to Patient?birthdate"}},
		"refuses lists":       {habit: on("Patient?_id=consentgate-doctor%2C", status(400)), want: []string{"warning: answers 400 to Patient?_id"}},
		"finds nothing":       {habit: on("name=", findsNothing), want: []string{"failure: does not find a resource that it holds with Patient?name"}},
		"leaves it in doubt":  {options: sample.Options{IgnoreUnknown: true}, habit: says(`"name":"participant"`, `"name":"x"`), want: []string{"warning: try them on: CareTeam?participant."}},
		"is strict, but mute": {habit: says(`"name":"participant"`, `"name":"x"`)},

		"no history":          {options: sample.Options{NoHistory: true}, want: []string{"warning: no history of Consent, Patient, Person"}},
		"no way to follow":    {options: sample.Options{NoHistory: true}, habit: on("/Patient", ignores("_lastUpdated")), want: []string{"failure: silently ignores Patient?_lastUpdated", "warning: no history of Consent, Person"}},
		"ignores _since":      {habit: ignores("_since"), want: []string{"failure: ignores _since on Patient/_history"}},
		"an empty history":    {habit: on("_history", findsNothing), want: []string{"failure: Patient/_history is empty"}},
		"no right to history": {habit: on("Consent/_history", status(403)), want: []string{"failure: answers 403 to Consent/_history"}},

		"another name": {habit: says("fhir.test", "inner.test"), want: []string{"warning: calls itself http://inner.test/fhir"}},
		"another path": {habit: says("fhir.test/fhir", "fhir.test/outer"), want: []string{"warning: calls itself", "failure: second page"}},
		"a wrong clock": {habit: func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			w.Header().Set("Date", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
			server.ServeHTTP(w, r)
		}, want: []string{"warning: clock"}},
		"throttles": {habit: func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if throttled++; throttled%2 == 0 {
				server.ServeHTTP(w, r)
				return
			}
			w.Header().Set("Retry-After", "0")
			w.WriteHeader(http.StatusTooManyRequests)
		}},
		"falls silent": {habit: on("birthdate", func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }), want: []string{"failure: No answer"}},
	} {
		t.Run(name, func(t *testing.T) { wantProblems(t, examineSample(t, c.options, 3, c.habit), c.want...) })
	}
}

func TestAnEmptyServerIsSound(t *testing.T) {
	wantProblems(t, examineSample(t, sample.Options{}, 0, nil))
}

func TestAServerThatAnswersAnyoneGetsAWarning(t *testing.T) {
	wantProblems(t, examineAt(t, "http://fhir.test/fhir", sample.New(sample.Options{})), "warning: without credentials")
}
