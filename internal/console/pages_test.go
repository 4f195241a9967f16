package console_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

var hitNames = regexp.MustCompile(`<strong><bdi>(\S+)`)

func TestPeopleAreFoundAsOfficersTypeThem(t *testing.T) {
	ignoring := func(server http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if query := r.URL.Query(); strings.HasSuffix(r.URL.Path, "/Patient") {
				query.Del("name")
				query.Del("birthdate")
				r.URL.RawQuery = query.Encode()
			}
			server.ServeHTTP(w, r)
		})
	}
	for name, o := range map[string]options{"a good server": {}, "a server that ignores parameters": {server: ignoring}} {
		t.Run(name, func(t *testing.T) {
			s := start(t, o)
			s.recorder.Put(
				patient("ada", "Ada", "Quill", "1980-03-04", `"identifier":[{"system":"https://clinic.example/mrn","value":"M|1,2"}]`),
				patient("bea", "Bea", "Quill", "1955-12-01"), patient("zoe", "Zoë", "van den Berg", "1955-12-01"), patient("sue", "Sue", "O'Neil-Ray", "1990-01-02"))
			assigned := s.recorder.Do(http.MethodPost, "/optout/status", patient("", "Sue", "O'Neil-Ray", "1990-01-02")).Get("parameter.1.valueString").Str
			officer := s.officer()
			for search, want := range map[[3]string]string{
				{"qui"}: "Ada Bea", {" QUILL,  ada "}: "Ada", {"\uFEFFAda\u00a0Quill\r\n"}: "Ada", {"Zoë van den Berg"}: "Zoë", {"berg zoe", "12/1/1955"}: "Zoë",
				{"O’Neil-Ray"}: "Sue", {"", "1 Dec 1955"}: "Bea Zoë", {"", "", " M|1,2 "}: "Ada", {"", "", "Patient/bea"}: "Bea", {"", "", assigned}: "Sue",
				{"Bea", "", "ada"}: "", {"uill"}: "", {"x&_id=ada"}: "", {"", "", "M"}: "", {"", "", "../Patient/ada?"}: "",
			} {
				var got []string
				for _, hit := range hitNames.FindAllStringSubmatch(officer.post("search", "name", search[0], "born", search[1], "number", search[2]).shows(200).body, -1) {
					got = append(got, hit[1])
				}
				if strings.Join(got, " ") != want || strings.Contains(officer.text(), "Nobody was found") != (want == "") {
					t.Errorf("%q finds %q, want %q", search, got, want)
				}
			}
			officer.post("search", "name", " ").shows(400, "Give a name, a date of birth or a number.")
			officer.post("search", "born", "31/31/1980").shows(400, "The date of birth is not a date")
			officer.post("search", "name", strings.Repeat("a", 2000)).shows(400, "The name is longer than the limit")
		})
	}
}

func TestLongListsSaySoAndMatchesArePaged(t *testing.T) {
	s := start(t, options{})
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04", alder), consent("out", "ada", `"type":"deny"`))
	for i := range 26 {
		s.direct.Put(patient(fmt.Sprint("other-", i), "Bea", "Marsh", fmt.Sprint(1900+i, "-01-01")))
	}
	for i := range 12 {
		s.recorder.Put(patient(fmt.Sprint("twin-", i), "Ada", "Quill", "1980-03-04"))
	}
	o := s.officer().shows(200, "12 matches to review").post("search", "name", "Marsh").shows(200, "The first 25 records", "There may be more")
	first := strings.Count(o.get("/console/matches").body, `name="match"`)
	if second := strings.Count(o.get(o.find(`href="([^"]+)">Next`)).lacks(">Next").body, `name="match"`); first != 10 || second != 2 {
		t.Errorf("the pages have %d and %d matches", first, second)
	}
	o.open("twin-11").shows(200, "1 other record may be").get(o.find(`href="([^"]+)">Review`)).shows(200, "Patient/twin-11").lacks("twin-10")
}

func TestAPersonsPageHasAllTheirRecordsAndConsentsAndNoClinicalData(t *testing.T) {
	s := start(t, options{})
	s.recorder.Put(
		patient("ada", "Ada", "Quill", "1980-03-04", alder, `"identifier":[{"system":"http://hl7.org/fhir/sid/us-ssn","value":"123-45-6789"}]`,
			`"extension":[{"url":"https://clinic.example/note","valueString":"Gout"}]`),
		patient("maiden", "Ada", "Fenn", "1980-03-04", harbor, `"link":[{"type":"seealso","other":{"reference":"Patient/ada"}}]`),
		patient("bea", "Bea", "Marsh", "1955-12-01"), consent("beas", "bea", `"type":"deny"`),
		`{"resourceType":"Condition","id":"c","subject":{"reference":"Patient/ada"},"code":{"text":"Gout"}}`,
		consent("hidden", "maiden", `"type":"deny","data":[{"meaning":"instance","reference":{"reference":"Condition/c","display":"Gout"}}]`),
		consent("over", "ada", `"type":"deny","period":{"end":"2020-01-01"}`))
	o := s.officer().open("ada").shows(200, "has not opted out", "2 records", "Ada Fenn", "907 Harbor Road", "ending in 6789",
		"Given on another of their records · Consent/hidden", "1 Consent that is not in force").lacks("Gout", "123-45", "beas")
	if strings.Contains(o.url, "Patient") || strings.Contains(o.find(`<title>(.*)</title>`), "Ada") {
		t.Errorf("the history would name the person: %s", o.url)
	}
	s.wantEvent("console-person", "olive", "Patient/ada", "Consent/hidden")
	s.wantEvent("console-person", "olive", "Patient/maiden")
	o.post("opt-out", "patient", "Condition/c").shows(400, "names no patient")
	o.get("/console").post("opt-out", "patient", "Patient/nobody").shows(404)
}

func TestAFormThatIsSentTwiceChangesNothingMore(t *testing.T) {
	s := start(t, options{durable: true})
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04"))
	o := s.officer().post("opt-out", "patient", "Patient/ada").shows(200, "The opt-out is recorded.", "by Olive Marsh")
	o.post("opt-out", "patient", "Patient/ada").shows(200, "had already opted out")
	o.post("opt-in", "patient", "Patient/ada").shows(200, "is lifted").post("opt-in", "patient", "Patient/ada").shows(200, "had no opt-out")
	if stored := s.direct.All("Consent"); len(stored) != 1 {
		t.Errorf("the server holds %v", stored)
	}
	s.wantEvent("begun", "olive")
}

func TestSomeoneWhoIsNotOnFileCanBeOptedOut(t *testing.T) {
	s := start(t, options{})
	form := []string{"given", "Ada", "family", "Quill", "sex", "female", "street", "12 Alder Street", "city", "Towson", "postal", "21204"}
	o := s.officer().post("opt-out-described", append(form, "born", "soon")...).shows(400, "The date of birth is not a date")
	if o.find(`name="street" value="([^"]*)"`) != "12 Alder Street" {
		t.Error("the form lost what was typed")
	}
	o.post("opt-out-described", append(form, "born", "3/4/1980")...).shows(200, "Ada Quill", "This person has opted out").lacks("urn:consentgate")
	s.recorder.Put(patient("later", "Ada", "Quill", "1980-03-04", alder))
	s.wantWithheld(true, "later")
}

func TestACallerIsChosenByNameOrByReference(t *testing.T) {
	s := start(t, options{})
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04"), `{"dateTime":"2025-03-18",`+consent("c", "ada", denyTo("Organization/care"))[1:],
		`{"resourceType":"Practitioner","id":"dr","name":[{"family":"Tide","given":["Noor"],"prefix":["Dr."]}]}`,
		`{"resourceType":"Organization","id":"care","name":"Tidewater Care"}`)
	o := s.officer()
	ask := func(who string) *officer {
		return o.post("ask", "patient", "Patient/ada", "who", who, "purpose", "TREAT")
	}
	ask("Dr. Noor Tide").shows(200, "The data would be released", "Practitioner/dr")
	ask("Organization/care").shows(200, "Nothing would be released", "The restriction of 18 Mar 2025 withholds all data from Tidewater Care")
	ask("Organization/none").shows(200, "No practitioner or organization").lacks("be released")
	ask("Nobody").shows(200, "No practitioner or organization").lacks("be released")
	ask("tide").shows(200, "Which one do you mean?").get(o.find(`href="([^"]+)"><bdi>Tidewater`)).shows(200, "Nothing would be released")
}

func TestAMatchMarksWhatDisagreesAndNotWhatIsMissing(t *testing.T) {
	s := start(t, options{})
	number := func(system, value string) string {
		return `"identifier":[{"system":"https://` + system + `","value":"` + value + `"}]`
	}
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04", alder, number("a.example", "A17")), consent("out", "ada", `"type":"deny"`),
		patient("other", "Ada", "Quill", "1980-03-04", number("b.example", "B52")))
	o := s.officer().get("/console/matches").shows(200, "Two records named Ada Quill", "Not given", "B52").lacks(">differs<")
	s.recorder.Put(patient("other", "Ada", "Quill", "1980-03-04", number("a.example", "B52")))
	o.get("/console/matches").shows(200, "Numbers differs")
}

func TestObserveModeIsAnnouncedOnEveryPage(t *testing.T) {
	o := start(t, options{observe: true}).officer()
	for _, path := range []string{"/console", "/console/matches", "/console/health"} {
		o.get(path).shows(200, "Observe mode is on: nothing is withheld.").lacks("are enforced")
	}
	start(t, options{}).officer().shows(200, "are enforced").lacks("Observe mode")
}

type failingStore struct {
	consentstore.Store
	down atomic.Bool
}

var errDown = errors.New("down")

func (f *failingStore) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, consentstore.Status, error) {
	if f.down.Load() {
		return nil, consentstore.Status{}, errDown
	}
	return f.Store.Lookup(ctx, keys)
}

func (f *failingStore) Share(ctx context.Context, name string, value []byte, ttl time.Duration) ([]byte, error) {
	if f.down.Load() {
		return nil, errDown
	}
	return f.Store.Share(ctx, name, value, ttl)
}

func TestTheConsoleCanSayThatTheStoreIsDown(t *testing.T) {
	store := &failingStore{Store: consentstore.NewMemory()}
	o := start(t, options{store: store}).officer().get("/console/health").shows(200, "The gateway is healthy", "understands every active Consent")
	store.down.Store(true)
	o.get("/console/health").shows(200, "cannot be reached", "cannot be listed").lacks("is healthy", "understands every")
	o.get("/console").shows(200, "Consents could not be checked")
}
