package gateway_test

import (
	"context"
	"errors"
	"maps"
	"slices"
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

// waived starts a site on which one of the two waivers is at work.
func waived(t *testing.T, waiver string) *site {
	var store failingStore
	s := scoped(t, store.use, func(o *gatewaytest.Options, _ *sample.Options) {
		o.Adjust = func(p *gateway.Parts) {
			p.Enforcer.Observe, p.Enforcer.FailOpen, p.Enforcer.ParticipantFilter = waiver != "fail-open", waiver == "fail-open", true
		}
	})
	s.direct.Put(visit("a", "out", "Practitioner/doc", "finished"))
	store.down.Store(waiver != "observe")
	return s
}

var waivers = keys("observe", "observe without the index", "fail-open")

// treating is a caller who declares treatment. With no roles given, the participant filter spares them.
func (s *site) treating(claims, pcf map[string]any) *gatewaytest.Client {
	extensions := map[string]any{"ihe_iua": map[string]any{"purpose_of_use": "http://terminology.hl7.org/CodeSystem/v3-ActReason#TREAT"}}
	if pcf != nil {
		extensions["ihe_pcf"] = pcf
	}
	all := map[string]any{"roles": keys("Reader", "Writer", "DataScientist"), "extensions": extensions}
	maps.Copy(all, claims)
	return s.With(all)
}

func TestUnderAWaiverEveryKindOfReadIsTheServersOwn(t *testing.T) {
	for _, waiver := range waivers {
		t.Run(waiver, func(t *testing.T) {
			s := waived(t, waiver)
			c := s.treating(nil, nil)
			sorted := func(keys []string) []string { return slices.Sorted(slices.Values(keys)) }
			for _, target := range keys(
				"Observation?_include=Observation:subject", "Patient?_revinclude=Encounter:patient", "Observation?patient.name=Zelda",
				"Practitioner?_has:Encounter:practitioner:patient=out", "Patient/out/Observation", "Observation/hidden/_history",
				"Patient/out/$everything",
			) {
				if got, want := sorted(c.All(target)), sorted(s.direct.All(target)); len(want) == 0 || !slices.Equal(got, want) {
					t.Errorf("%s: got %v, want %v", target, got, want)
				}
			}
			equal(t, c.Get("Observation?_summary=count").Get("total").Int(), 3)
			equal(t, c.Get("Observation?_count=1&_total=accurate").Get("total").Int(), 3)
			for _, kind := range keys("batch", "transaction") {
				equal(t, c.Do("POST", "", bundle(kind, entry("GET", "Observation/hidden", ""))).Want(200).Get("entry.0.resource.id").Str, "hidden")
			}
		})
	}
}

func TestNoWaiverLiftsACallersOwnLimits(t *testing.T) {
	for _, waiver := range waivers {
		t.Run(waiver, func(t *testing.T) {
			s := waived(t, waiver)
			s.direct.Put(`{"resourceType":"Observation","id":"nobodys","status":"final","code":{"text":"x"}}`)
			for name, c := range map[string]*gatewaytest.Client{
				"scope":  s.treating(map[string]any{"scope": "patient/*.cruds", "patient": "out"}, nil),
				"token":  s.treating(nil, map[string]any{"patient_id": "Patient/out"}),
				"filter": s.treating(map[string]any{"roles": keys("Reader", "Writer", "Practitioner"), "fhirUser": "Practitioner/doc"}, nil),
			} {
				t.Log(name)
				equal(t, c.All("Observation?_include=Observation:subject"), keys("Observation/hidden", "Patient/out"))
				equal(t, c.Get("Observation?_summary=count").Get("total").Int(), 1)
				equal(t, len(c.All("Observation?patient.identifier=urn:mrn|1")), 0)
				c.Get("Observation/open").Want(403)
				c.Get("Patient/in/$everything").Lacks("Observation", "Link")
				c.Do("POST", "", bundle("batch", entry("GET", "Observation/open", ""))).Want(200).Lacks("Patient/in")
				c.Do("PUT", "Observation/open", observation("open", "out")).Want(403, 503)
			}
			forbidding := map[string]any{"patient_id": "Patient/out", "residual": []any{map[string]any{
				"type": "forbid", "data": []any{map[string]any{"meaning": "instance", "reference": map[string]any{"reference": "Observation/hidden"}}},
			}}}
			s.treating(nil, forbidding).Get("Patient/out").Want(200)
			s.treating(nil, forbidding).Get("Observation/hidden").Want(403)
			s.treating(map[string]any{"scope": "system/Patient.rs"}, nil).Get("Patient?_revinclude=Observation:subject").Want(200).Lacks("hidden")
			s.treating(map[string]any{"roles": keys("ConsentRecorder", "DataScientist")}, nil).Get("Consent?_include=Consent:patient").Want(200).Lacks("Zelda")
		})
	}
}

func TestObserveModeReleasesAllThatAScopeForOneTypeCovers(t *testing.T) {
	s := newSite(t, observing)
	s.direct.Put(`{"resourceType":"Observation","id":"nobodys","status":"final","code":{"text":"x"}}`)
	equal(t, s.With(map[string]any{"scope": "system/Observation.rs"}).All("Observation"), s.direct.All("Observation"))
}

func TestObserveModeKeepsWhatAnOptedOutPatientsDataBringsIn(t *testing.T) {
	c := waived(t, "observe").treating(nil, nil)
	equal(t, c.All("Patient/out/$everything?_type=Practitioner"), keys("Practitioner/doc"))
}

func TestAnExportIsObservedAndNeverFailsOpen(t *testing.T) {
	file := func(waiver func(*gatewaytest.Options, *sample.Options)) *gatewaytest.Response {
		var store failingStore
		s := newSite(t, waiver, store.use)
		s.reader = s.readerFor("TREAT")
		_, manifest := s.export("$export?_type=Observation")
		store.down.Store(true)
		return s.reader.Get(manifest.Get("output.0.url").Str)
	}
	equal(t, len(ids(file(observing).Want(200).Body)), 2)
	file(failingOpen).Want(503).Lacks("hidden")
}

func TestARefusedWriteIsNotCountedAsWithheld(t *testing.T) {
	s := newSite(t, observing)
	s.reader.Do("DELETE", "Observation/open", "").Want(403)
	equal(t, s.Metric("entries_withheld_total"), 0)
}
