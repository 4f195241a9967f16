package gateway_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

// diary is a Trail that keeps one line for each patient of each Access.
type diary struct {
	mu    sync.Mutex
	lines []string
	full  atomic.Bool
}

func (d *diary) Record(_ context.Context, a *audit.Access) error {
	if d.full.Load() {
		return fhir.Unavailable("audit-failed", "The disk is full.")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(a.Patients) == 0 {
		d.lines = append(d.lines, fmt.Sprint(a.Kind, " ", a.Status, " ", a.Reason))
	}
	for _, p := range a.Patients {
		d.lines = append(d.lines, fmt.Sprint(a.Kind, " ", a.Status, " ", p.Key, " ", p.Released, p.Withheld, p.Consents))
	}
	return nil
}

func (d *diary) take() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	lines := d.lines
	d.lines = nil
	return strings.Join(lines, "; ")
}

func TestEveryReleaseRefusalAndWriteIsAuditedForEachPatient(t *testing.T) {
	trail := &diary{}
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Trail = trail })
	s.fill("in")
	newPatient := `{"fullUrl":"urn:uuid:1",` + entry("PUT", "Patient/new", patient("new"))[1:]
	newFlag := entry("PUT", "Flag/f", `{"resourceType":"Flag","id":"f","subject":{"reference":"urn:uuid:1"}}`)
	for _, c := range [][4]string{
		{"GET", "Observation/open", "", "read 200 Patient/in [Observation/open] [] []"},
		{"GET", "Observation/hidden", "", "read 403 Patient/out [] [Observation/hidden] [no]"},
		{"GET", "Observation?_count=1", "", "search-type 200 Patient/out [] [Observation/hidden] [no]; search-type 200 Patient/in [Observation/open] [] []"},
		{"PUT", "Observation/x", observation("x", "out"), "update 201 Patient/out [Observation/x] [] [no]"},
		{"PUT", "Observation/x", observation("x", "in"), "update 403 Patient/in [] [Observation/x] []; update 403 Patient/out [] [Observation/x] [no]"},
		{"DELETE", "Observation/o0", "", "delete 204 Patient/in [Observation/o0] [] []"},
		{"GET", "$graphql", "", "operation 403 graphql"},
		{"POST", "", bundle("batch", entry("GET", "Patient/out", ""), entry("GET", "Patient/in", "")),
			"read 403 Patient/out [] [Patient/out] [no]; read 200 Patient/in [Patient/in] [] []"},
		{"POST", "", bundle("transaction", newPatient, newFlag), "update 201 Patient/new [Patient/new] [] []; update 201 Patient/new [Flag/f] [] []"},
	} {
		s.writer.Do(c[0], c[1], c[2])
		equal(t, trail.take(), c[3])
	}
	(&gatewaytest.Client{T: t, Origin: s.URL}).Get("Patient/in")
	equal(t, strings.HasPrefix(trail.take(), "read 401"), true)

	_, manifest := s.export("$export?_type=Patient")
	trail.take()
	s.reader.Get(manifest.Get("output.0.url").Str)
	if lines := trail.take(); !strings.Contains(lines, "Patient/in [Patient/in] []") || !strings.Contains(lines, "Patient/out [] [Patient/out] [no]") {
		t.Fatal(lines)
	}
}

func TestWhenNothingCanBeRecordedNothingIsReleasedAndNoEventIsLost(t *testing.T) {
	trail := &diary{}
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Trail = trail })
	trail.full.Store(true)
	s.reader.Get("Observation/open").Want(503).Lacks("plain")
	s.reader.Get("Observation").Want(503).Lacks("plain")
	s.reader.Do("POST", "", bundle("batch", entry("GET", "Observation/open", ""))).Lacks("plain")
	s.writer.Do("PUT", "Observation/first", observation("first", "in")).Want(201).Lacks("plain")
	s.writer.Do("PUT", "Observation/second", observation("second", "in")).Want(503)
	s.direct.Get("Observation/second").Want(404)
	s.reader.Get("/readyz").Want(503)

	trail.full.Store(false)
	s.reader.Get("/readyz").Want(200)
	equal(t, trail.take(), "update 201 Patient/in [Observation/first] [] []")
}

func TestBreakGlassOpensWhatAConsentOpensToItAndIsCountedAndAudited(t *testing.T) {
	s := newSite(t)
	btg := map[string]any{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "BTG"}
	s.recorder.Put(consent("c", "in", `{"type":"deny","provision":[{"type":"permit","purpose":[{"system":"http://terminology.hl7.org/CodeSystem/v3-ActReason","code":"BTG"}]}]}`))
	urgent := s.With(map[string]any{"roles": keys("Reader"), "extensions": map[string]any{"ihe_iua": map[string]any{"purpose_of_use": []any{btg}}}})
	s.reader.Get("Observation/open").Want(403)
	urgent.Get("Observation/hidden").Want(403)
	equal(t, s.Metric("break_glass_total"), 0)
	urgent.Get("Observation/open").Want(200)
	equal(t, s.Metric("break_glass_total"), 1)
	events := s.Events()
	for _, text := range []string{`"BTG"`, "Consent/c", "Patient/in", "Observation/open"} {
		if last := events[len(events)-1].Raw; !strings.Contains(last, text) {
			t.Errorf("%s is not in %s", text, last)
		}
	}
}

func TestADurableTrailHasAWriteOnRecordBeforeTheServerSeesIt(t *testing.T) {
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Settings.AuditBeforeWrites = true })
	var onRecord atomic.Value
	s.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodDelete {
			onRecord.Store(fmt.Sprint(s.Events()))
		}
		return false
	})
	s.writer.Do("DELETE", "Observation/open", "").Want(204)
	request := base64.StdEncoding.EncodeToString([]byte("DELETE " + s.URL + "/fhir/Observation/open"))
	for _, text := range []string{`"begun"`, `"tester"`, request} {
		if events := onRecord.Load().(string); !strings.Contains(events, text) {
			t.Errorf("%s is not in %s", text, events)
		}
	}
}
