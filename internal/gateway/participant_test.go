package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/actors"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

func withParticipantFilter(p *gateway.Parts) { p.Enforcer.ParticipantFilter = true }

func filtered(o *gatewaytest.Options, _ *sample.Options) { o.Adjust = withParticipantFilter }

func (s *site) participant(role, user string) *gatewaytest.Client {
	return s.With(map[string]any{"roles": []string{"Reader", "Writer", role}, "fhirUser": user})
}

func visit(id, patient, practitioner, status string) string {
	return fmt.Sprintf(`{"resourceType":"Encounter","id":%q,"status":%q,"subject":{"reference":"Patient/%s"},"participant":[{"individual":{"reference":%q}}]}`,
		id, status, patient, practitioner)
}

func relative(id, patient, more string) string {
	return fmt.Sprintf(`{"resourceType":"RelatedPerson","id":%q,"patient":{"reference":"Patient/%s"}%s}`, id, patient, more)
}

func TestParticipantsSeeTheirOwnPatientsAndNoMoreThanConsentsRelease(t *testing.T) {
	s := scoped(t, filtered)
	s.direct.Put(
		`{"resourceType":"Practitioner","id":"gp","identifier":[{"system":"urn:npi","value":"5"}]}`,
		`{"resourceType":"Patient","id":"other","generalPractitioner":[{"identifier":{"system":"urn:npi","value":"5"}}],"link":[{"type":"seealso","other":{"reference":"Patient/twin"}}]}`,
		`{"resourceType":"PractitionerRole","id":"r","practitioner":{"reference":"Practitioner/doc"}}`,
		visit("a", "in", "PractitionerRole/r", "finished"), visit("b", "out", "Practitioner/doc", "finished"), visit("c", "other", "Practitioner/doc", "entered-in-error"),
		relative("kin", "in", ""), relative("ex", "in", `,"period":{"end":"2001"}`), relative("off", "in", `,"active":false`),
	)
	for who, want := range map[string]string{
		"Patient Patient/in": "open", "Patient Patient/out": "", "Practitioner Patient/in": "", "Reader Practitioner/doc": "",
		"Practitioner Practitioner/doc": "open", "Practitioner Practitioner/gp": "others", "Practitioner ": "",
		"RelatedPerson RelatedPerson/kin": "open", "RelatedPerson RelatedPerson/ex": "", "RelatedPerson RelatedPerson/off": "",
		"DataScientist ": "open others", "Administrator ": "open others",
	} {
		role, user, _ := strings.Cut(who, " ")
		if got := strings.ReplaceAll(strings.Join(s.participant(role, user).All("Observation?_sort=_id"), " "), "Observation/", ""); got != want {
			t.Errorf("%s sees %q, want %q", who, got, want)
		}
	}
	s.participant("Patient", "Patient/other").Get("Patient/other").Want(200)
	s.reader.Get("Practitioner/doc").Want(200)
	s.reader.Get("Observation/open").Refused(403, "withheld")
}

func TestAnEndedTieStopsCountingWithinMaxStaleness(t *testing.T) {
	s := scoped(t, filtered, func(o *gatewaytest.Options, _ *sample.Options) {
		o.Adjust = func(p *gateway.Parts) {
			withParticipantFilter(p)
			p.Enforcer.Actors = actors.New(p.Server, 50*time.Millisecond)
		}
	})
	doc := s.participant("Practitioner", "Practitioner/doc")
	s.direct.Put(visit("a", "in", "Practitioner/doc", "finished"))
	doc.Get("Observation/open").Want(200)
	s.direct.Do("DELETE", "Encounter/a", "").Want(200, 204)
	time.Sleep(60 * time.Millisecond)
	doc.Get("Observation/open").Refused(403, "withheld")
}

func TestTiesAreFetchedInBatchesAndCheckedAgain(t *testing.T) {
	s := scoped(t, filtered, func(o *gatewaytest.Options, _ *sample.Options) { o.Index.MaxStaleness = time.Hour })
	for i := range 35 {
		id := fmt.Sprint("p", i)
		s.direct.Put(`{"resourceType":"Patient","id":"`+id+`"}`, observation(id, id), visit(id, id, fmt.Sprint("Practitioner/d", i%7), "finished"))
	}
	s.intercept(func(_ http.ResponseWriter, r *http.Request) bool { // a server that ignores a parameter
		query := r.URL.Query()
		query.Del("participant")
		if strings.HasSuffix(r.URL.Path, "/Encounter") {
			r.URL.RawQuery = query.Encode()
		}
		return false
	})
	for _, want := range []int{2, 0} {
		searches := 0
		for _, r := range s.sent(func() {
			equal(t, len(s.participant("Practitioner", "Practitioner/d0").All("Observation?_count=100")), 5)
		}) {
			searches += strings.Count(r.URL.Path, "/Encounter")
		}
		equal(t, searches, want)
	}
	s.canned("/Encounter", 500, "")
	s.participant("Practitioner", "Practitioner/d1").Get("Observation/p1").Want(502).Lacks("plain")
}

func TestAParticipantCannotWriteTheirOwnWayIn(t *testing.T) {
	s := scoped(t, filtered)
	s.direct.Put(visit("a", "in", "Practitioner/doc", "finished"), relative("kin", "in", ""))
	doc, kin := s.participant("Practitioner", "Practitioner/doc"), s.participant("RelatedPerson", "RelatedPerson/kin")
	const listing = `{"resourceType":"Patient","id":%q,"generalPractitioner":[{"reference":"Practitioner/doc"}]}`

	doc.Do("POST", "Encounter", visit("x", "other", "Practitioner/doc", "finished")).Refused(403, "participant-self")
	doc.Do("POST", "Encounter", visit("x", "other", "Practitioner?name=Doc", "finished")).Refused(403, "participant-self")
	doc.Do("PUT", "Encounter/a", visit("a", "other", "Practitioner/doc", "finished")).Refused(403, "participant-self")
	doc.Do("PUT", "Patient/other", fmt.Sprintf(listing, "other")).Refused(403, "participant-self")
	kin.Do("PUT", "RelatedPerson/kin", relative("kin", "other", "")).Refused(403, "participant-self")
	doc.Do("PATCH", "Observation/others", `[{"op":"replace","path":"/subject/reference","value":"Patient/in"}]`,
		"Content-Type", "application/json-patch+json").Refused(403, "write-moves-data")

	doc.Put(visit("again", "in", "Practitioner/doc", "planned"), visit("referral", "other", "Practitioner/gp", "planned"), fmt.Sprintf(listing, "new"))
	doc.Get("Patient/new").Want(200)
	doc.Do("PUT", "Observation/others", observation("others", "other"), "Prefer", "return=representation").Want(200).Lacks("plain")
}

func TestAPractitionerCannotTakeOnAColleaguesNames(t *testing.T) {
	s := scoped(t, filtered)
	const npi = `,"identifier":[{"system":"urn:npi","value":"5"}]`
	role := func(id, practitioner, more string) string {
		return fmt.Sprintf(`{"resourceType":"PractitionerRole","id":%q,"practitioner":{"reference":"Practitioner/%s"}%s}`, id, practitioner, more)
	}
	s.direct.Put(`{"resourceType":"Practitioner","id":"gp"`+npi+`}`, role("theirs", "gp", npi), role("own", "doc", ""), visit("a", "other", "PractitionerRole/theirs", "finished"))
	doc := s.participant("Practitioner", "Practitioner/doc")

	doc.Do("PUT", "PractitionerRole/theirs", role("theirs", "doc", npi)).Refused(403, "participant-self")
	doc.Do("PATCH", "PractitionerRole/theirs", `[{"op":"replace","path":"/practitioner/reference","value":"Practitioner/doc"}]`,
		"Content-Type", "application/json-patch+json").Refused(403, "participant-self")
	doc.Do("PUT", "PractitionerRole/own", role("own", "doc", npi)).Refused(403, "participant-self")
	doc.Do("POST", "", bundle("transaction", entry("PUT", "Encounter/b", visit("b", "other", "PractitionerRole/new", "finished")),
		entry("PUT", "PractitionerRole/new", role("new", "doc", "")))).Refused(403, "participant-self")
	doc.Do("PUT", "Practitioner/doc", `{"resourceType":"Practitioner","id":"doc"`+npi+`}`).Refused(403, "participant-self")

	doc.Put(role("own", "doc", `,"active":true`), role("new", "gp", ""), role("theirs", "gp", ""), `{"resourceType":"Practitioner","id":"doc","gender":"other"}`)
	s.participant("Practitioner", "Practitioner/gp").Put(`{"resourceType":"Practitioner","id":"gp","gender":"other"` + npi + `}`)
	s.participant("DataScientist", "Practitioner/doc").Put(role("theirs", "doc", npi))
}
