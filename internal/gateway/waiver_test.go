package gateway_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

func observing(o *gatewaytest.Options, _ *sample.Options) {
	o.Adjust = func(p *gateway.Parts) { p.Observe, p.Enforcer.Observe = true, true }
}

func failingOpen(o *gatewaytest.Options, _ *sample.Options) {
	o.Adjust = func(p *gateway.Parts) { p.Enforcer.FailOpen = true }
}

// failingStore fails look-ups on demand, on a node that cannot ask the server instead.
type failingStore struct {
	consentstore.Store
	down atomic.Bool
}

func (f *failingStore) use(o *gatewaytest.Options, _ *sample.Options) {
	f.Store = consentstore.NewMemory()
	o.Store = f
	o.Index.NoDirect = true
}

func (f *failingStore) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, consentstore.Status, error) {
	if f.down.Load() {
		return nil, consentstore.Status{}, errors.New("down")
	}
	return f.Store.Lookup(ctx, keys)
}

func (s *site) lastEventHas(texts ...string) {
	s.Helper()
	events := s.Events()
	for _, text := range texts {
		if last := events[len(events)-1].Raw; !strings.Contains(last, text) {
			s.Errorf("%s is not in %s", text, last)
		}
	}
}

func (s *site) readerFor(purposes ...string) *gatewaytest.Client {
	var codings []any
	for _, code := range purposes {
		codings = append(codings, map[string]any{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": code})
	}
	return s.With(map[string]any{"roles": keys("Reader", "Writer"), "extensions": map[string]any{"ihe_iua": map[string]any{"purpose_of_use": codings}}})
}

func TestObserveModeWithholdsNothingAndRecordsWhatItWouldHave(t *testing.T) {
	var store failingStore
	s := newSite(t, observing, store.use)
	s.direct.Put(`{"resourceType":"Observation","id":"nobodys","status":"final","code":{"text":"x"}}`)
	s.reader.Get("Observation/hidden").Want(200)
	s.lastEventHas(`"code":"observe"`, `{"type":"waived","valueString":"Observation/hidden"}`, "consent-deny", "Consent/no")
	equal(t, s.reader.All("Observation?_count=1"), s.direct.All("Observation"))
	equal(t, s.reader.All("Observation?patient=out"), keys("Observation/hidden"))
	equal(t, s.Metric("entries_waived_total", "observe", "consent-deny"), 3)
	equal(t, s.Metric("entries_waived_total", "observe", "unattributed"), 1)
	equal(t, s.Metric("entries_withheld_total"), 0)
	if ready := s.reader.Get("/readyz").Want(200); !strings.Contains(ready.Body, "OBSERVE MODE") || ready.Header.Get("Consentgate-Observe") == "" {
		t.Errorf("/readyz does not say so: %s", ready.Body)
	}
	store.down.Store(true)
	s.reader.Get("Observation/hidden").Want(200)
	s.lastEventHas(`"code":"observe"`, "Patient/out", "index-unreachable")
}

func TestObserveModeKeepsRolesAndScopes(t *testing.T) {
	var store failingStore
	s := newSite(t, observing, store.use)
	s.direct.Put(`{"resourceType":"Observation","id":"nobodys","status":"final","code":{"text":"x"}}`)
	for _, down := range []bool{false, true} {
		store.down.Store(down)
		s.As("Writer").Get("Observation/hidden").Want(403)
		for patient, own := range map[string]string{"in": "Observation/open", "out": "Observation/hidden"} {
			equal(t, s.With(map[string]any{"scope": "patient/*.rs", "patient": patient}).All("Observation"), keys(own))
		}
	}
}

func TestFailingOpenIsForTreatmentAloneAndAudited(t *testing.T) {
	var store failingStore
	s := newSite(t, failingOpen, store.use)
	s.readerFor("TREAT").Get("Observation/hidden").Want(403)
	store.down.Store(true)
	for _, purpose := range []string{"TREAT", "ETREAT"} {
		s.readerFor(purpose).Get("Observation/hidden").Want(200)
		s.lastEventHas(`"code":"fail-open"`, `{"type":"waived","valueString":"Observation/hidden"}`, "Patient/out")
	}
	equal(t, s.Metric("entries_waived_total", "fail-open"), 2)
	s.reader.Get("Observation/hidden").Want(503)
	s.readerFor("HPAYMT").Get("Observation/hidden").Want(503)
	s.readerFor("TREAT", "HPAYMT").Get("Observation/hidden").Want(503)
	s.readerFor("TREAT").Do("PUT", "Observation/hidden", observation("hidden", "in")).Want(503)
	s.readerFor("TREAT").Do("POST", "", bundle("transaction", entry("PUT", "Observation/hidden", observation("hidden", "in")),
		entry("GET", "Observation/open", ""))).Want(503)
	equal(t, s.direct.Get("Observation/hidden").Get("subject.reference").Str, "Patient/out")
}

func TestNothingFailsOpenUnaskedOrPastTheImplicitPolicy(t *testing.T) {
	var plain, strict failingStore
	unasked := newSite(t, plain.use)
	denying := newSite(t, failingOpen, strict.use, func(o *gatewaytest.Options, _ *sample.Options) { o.Policy.Implicit = "deny" })
	plain.down.Store(true)
	strict.down.Store(true)
	unasked.readerFor("TREAT").Get("Observation/open").Want(503)
	denying.readerFor("TREAT").Get("Observation").Want(503)
}
