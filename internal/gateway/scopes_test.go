package gateway_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

// scoped is a site with a third patient, `other`, who has not opted out.
func scoped(t *testing.T, change ...func(*gatewaytest.Options, *sample.Options)) *site {
	s := newSite(t, change...)
	s.direct.Put(`{"resourceType":"Patient","id":"other","identifier":[{"system":"urn:mrn","value":"3"}]}`, `{"resourceType":"Practitioner","id":"doc"}`,
		observation("others", "other", `"identifier":[{"system":"urn:lab","value":"8"}]`))
	return s
}

// app has every role that scopes replace, so only they can refuse it.
func (s *site) app(scope string) *gatewaytest.Client {
	return s.With(map[string]any{"roles": []string{"Reader", "Writer"}, "scope": scope, "patient": "in"})
}

func TestEachLetterOfAScopeAllowsItsOwnInteractions(t *testing.T) {
	s := scoped(t)
	requests := []struct{ letter, method, target, body string }{
		{"c", "POST", "Observation", observation("new", "in")},
		{"r", "GET", "Observation/open", ""}, {"r", "GET", "Observation/open/_history/1", ""}, {"r", "GET", "Observation/open/_history", ""},
		{"r", "GET", "Observation/open/$meta", ""},
		{"u", "PUT", "Observation/open", observation("open", "in")}, {"d", "DELETE", "Observation/spare", ""},
		{"s", "GET", "Observation", ""}, {"s", "GET", "Observation/_history", ""}, {"s", "GET", "Patient/in/Observation", ""},
		{"s", "GET", "Observation/$lastn?patient=in", ""},
	}
	for _, level := range []string{"patient", "user"} {
		for _, r := range requests {
			s.direct.Put(observation("spare", "in"))
			rest := strings.Replace("cruds", r.letter, "", 1)
			s.app(level+"/Observation."+rest+" "+level+"/Condition.cruds").Do(r.method, r.target, r.body).Refused(403, "scope-missing")
			s.With(map[string]any{"scp": level + "/Observation." + r.letter, "patient": "Patient/in"}).Do(r.method, r.target, r.body).Want(200, 201, 204)
		}
	}
}

func TestAScopeThatCannotBeEnforcedGrantsNothing(t *testing.T) {
	s := scoped(t)
	s.app("patient/Observation.rs?category=laboratory").Get("Observation/open").Refused(403, "scope-missing")
	s.With(map[string]any{"roles": "Administrator", "scope": "user/Observation.sr"}).Get("Observation/open").Refused(403, "scope-missing")
	s.With(map[string]any{"scope": "patient/*.rs"}).Get("Practitioner/doc").Refused(403, "scope-patient")
	s.With(map[string]any{"scope": "patient/*.rs", "patient": "https://elsewhere.test/fhir/Patient/in"}).Get("Patient/in").Refused(403, "scope-patient")
	s.app("openid launch/patient User.Read").Get("Observation/others").Want(200)
}

func TestScopesBindWhatComesBackBesideTheTypeAskedFor(t *testing.T) {
	s := scoped(t)
	const included = "Observation?_include=Observation:patient&_sort=_id"
	equal(t, s.app("user/Observation.rs").All(included), keys("Observation/open", "Observation/others"))
	equal(t, s.app("user/Observation.rs patient/Patient.rs").All(included), keys("Observation/open", "Observation/others", "Patient/in"))
	equal(t, s.app("user/Observation.rs").All("Observation?subject:Patient.family=Link"), keys())
	equal(t, s.app("user/Observation.rs user/Patient.s").All("Observation?subject:Patient.family=Link"), keys("Observation/open"))
	equal(t, s.app("patient/Patient.rs").All("Patient/in/$everything"), keys("Patient/in"))
	equal(t, s.With(map[string]any{"scope": "patient.all.read", "fhirUser": "Patient/other"}).All("Observation"), keys("Observation/others"))
	s.app("system/*.rs").Get("Observation/hidden").Refused(403, "withheld")

	batch := s.app("patient/Observation.r patient/Patient.s").Do("POST", "", bundle("batch",
		entry("GET", "Observation/open", ""), entry("GET", "Patient?_revinclude=Observation:patient", ""), entry("GET", "Patient/in", ""),
		entry("GET", "Observation/others", ""), entry("DELETE", "Observation/open", ""))).Want(200)
	equal(t, batch.Get("entry.#.response.status").Raw, `["200 OK","200 OK","403 Forbidden","403 Forbidden","403 Forbidden"]`)
	equal(t, batch.Get("entry.1.resource.entry.#.resource.id").Raw, `["in"]`)
}

func TestAnExportHoldsOnlyWhatIsInScope(t *testing.T) {
	s := scoped(t)
	s.app("patient/*.rs").Get("$export", "Prefer", "respond-async").Refused(403, "scope-missing")
	s.reader = s.app("system/Patient.rs patient/Observation.rs")
	_, manifest := s.export("$export")
	equal(t, manifest.Get("output.#.type").Raw, `["Observation","Patient"]`)
	equal(t, ids(s.reader.Get(manifest.Get("output.0.url").Str).Body), keys("open"))
}

func TestASearchForAnotherPatientEndsAsIfTheyHadNoData(t *testing.T) {
	s := scoped(t, func(o *gatewaytest.Options, _ *sample.Options) {
		o.Settings.MaxPageQueries, o.Adjust = 1, withParticipantFilter
	})
	for i := range 25 {
		s.direct.Put(observation("many"+string(rune('a'+i)), "other"))
	}
	for _, client := range []*gatewaytest.Client{
		s.With(map[string]any{"roles": "DataScientist", "scope": "patient/*.rs", "patient": "in"}), s.participant("Patient", "Patient/in"),
	} {
		page := client.Get("Observation?patient=other&_count=1").Want(200)
		equal(t, page.Next()+page.Get("total").Raw, "0")
	}
}

func TestAPatientScopeFindsItsPatientAmongManyAtOnce(t *testing.T) {
	s := scoped(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Settings.MaxPageQueries = 1 })
	for i := range 25 {
		s.direct.Put(`{"resourceType":"Patient","id":"a` + string(rune('a'+i)) + `","gender":"other","name":[{"family":"Link"}]}`)
	}
	app := s.app("patient/*.rs")
	page := app.Get("Patient?family=Link&_sort=_id&_count=1").Want(200)
	equal(t, append(page.Keys(), page.Next()+page.Get("total").Raw), keys("Patient/in", "1"))
	page = app.Get("Patient?gender=other&_count=1").Want(200)
	equal(t, page.Next()+page.Get("total").Raw, "0")
	equal(t, len(s.app("patient/*.rs user/Patient.s").All("Patient?gender=other")), 25)
}

func TestAPatientScopeWritesOnlyItsPatientsData(t *testing.T) {
	s := scoped(t)
	app := s.app("patient/*.cruds")
	const patch, patchType = `[{"op":"replace","path":"/subject/reference","value":"Patient/other"}]`, "application/json-patch+json"
	const own = `{"resourceType":"Patient","id":"in","identifier":[{"system":"urn:mrn","value":"1"}]`
	for _, r := range [][]string{
		{"POST", "Observation", observation("x", "other")},
		{"POST", "Observation", observation("x", "in", `"performer":[{"reference":"Patient/other"}]`)},
		{"POST", "Observation", `{"resourceType":"Observation","status":"final","code":{"text":"x"}}`},
		{"POST", "Provenance", `{"resourceType":"Provenance","target":[{"reference":"Observation/others"}],"agent":[{"who":{"reference":"Patient/in"}}]}`},
		{"PUT", "Observation/others", observation("others", "in")}, {"PUT", "Observation/open", observation("open", "other")},
		{"PATCH", "Observation/open", patch, "Content-Type", patchType}, {"DELETE", "Observation/others", ""},
		{"PUT", "Practitioner/doc", `{"resourceType":"Practitioner","id":"doc"}`}, {"POST", "Patient", own + "}"},
		{"PUT", "Patient/in", `{"resourceType":"Patient","id":"in","identifier":[{"system":"urn:mrn","value":"3"}]}`},
		{"PUT", "Patient/in", own + `,"link":[{"type":"seealso","other":{"reference":"Patient/other"}}]}`},
		{"POST", "Binary", "text", "Content-Type", "text/plain", "X-Security-Context", "Patient/other"},
		{"POST", "", bundle("transaction", entry("POST", "Observation", observation("x", "in")), entry("DELETE", "Observation/others", ""))},
	} {
		app.Do(r[0], r[1], r[2], r[3:]...).Refused(403, "scope-patient")
	}
	app.Do("POST", "Observation", observation("x", "in"), "X-Provenance", "{}").Refused(403, "scope-missing")
	app.Put(own + `,"gender":"other"}`)
	app.Do("PATCH", "Observation/open", `[{"op":"replace","path":"/status","value":"amended"}]`, "Content-Type", patchType).Want(200)
	app.Do("POST", "Binary", "text", "Content-Type", "text/plain", "X-Security-Context", "Patient/in").Want(201)

	// Another's resource meets no condition, even by its identifier.
	app.Do("DELETE", "Observation?identifier=urn:lab|8", "").Want(200, 204)
	app.Do("POST", "Observation", observation("x", "in"), "If-None-Exist", "identifier=urn:lab|8").Want(201).Lacks("others")
	s.direct.Get("Observation/others").Want(200)

	s.With(map[string]any{"scope": "patient/Observation.c", "patient": "out"}).Do("POST", "Observation", observation("x", "out")).Want(201).Lacks(secret)
}

func TestAWriteScopeCannotBeUsedToRead(t *testing.T) {
	s := scoped(t)
	feed := s.app("system/Observation.cud user/Practitioner.rs")
	patch := func(body string) *gatewaytest.Response {
		return feed.Do("PATCH", "Observation/open", body, "Content-Type", "application/json-patch+json", "Prefer", "return=representation")
	}
	patch(`[{"op":"replace","path":"/status","value":"amended"}]`).Want(200).Lacks("plain")
	patch(`[{"op":"test","path":"/status","value":"final"}]`).Refused(403, "patch-reads-data")
	feed.Do("PATCH", "Observation/open", `{"resourceType":"Parameters","parameter":[{"name":"operation","part":[
		{"name":"type","valueCode":"delete"},{"name":"path","valueString":"Observation.code.where(text='plain')"}]}]}`).Refused(403, "patch-reads-data")
	feed.Do("DELETE", "Observation?status=final", "").Refused(403, "scope-missing")
	feed.Do("POST", "Observation", observation("x", "other"), "If-None-Exist", "identifier=urn:lab|8").Want(200).Lacks("plain")
	s.app("system/*.cruds").Do("PUT", "Consent/c", consent("c", "in", deny)).Refused(403, "role-missing")
	s.With(map[string]any{"roles": "Administrator", "scope": "system/Patient.d"}).Do("DELETE", "Patient/in?_cascade=delete", "").Refused(403, "scope-missing")
}

func TestAnOperationThatTheGatewayDoesNotKnowNeedsScopesForEverything(t *testing.T) {
	s := scoped(t, func(o *gatewaytest.Options, _ *sample.Options) {
		o.Settings.Operations = map[string]string{"$stats": "Reader"}
	})
	s.canned("$stats", http.StatusOK, `{"resourceType":"Parameters","parameter":[{"name":"mean","valueInteger":7}]}`)
	s.app("patient/*.rs user/Observation.rs").Get("Observation/$stats").Refused(403, "scope-missing")
	s.app("user/*.rs").Get("Observation/$stats").Want(200)
}

func TestAChainThroughACanonicalURLNeedsItsTargetInScope(t *testing.T) {
	s := scoped(t)
	s.canned("/QuestionnaireResponse", http.StatusOK, `{"resourceType":"Bundle","type":"searchset","entry":[{"resource":
		{"resourceType":"QuestionnaireResponse","id":"r","questionnaire":"https://forms.test/q","subject":{"reference":"Patient/in"}}}]}`)
	const target = "QuestionnaireResponse?questionnaire.title=Mood"
	equal(t, s.app("patient/QuestionnaireResponse.rs").All(target), keys())
	equal(t, s.app("patient/QuestionnaireResponse.rs patient/Questionnaire.rs").All(target), keys("QuestionnaireResponse/r"))
}

func TestAnExportIsNotSharedWithANamesakeInAnotherTenant(t *testing.T) {
	s := scoped(t)
	s.reader = s.With(map[string]any{"roles": "Reader", "tid": "north"})
	status, _ := s.export("$export")
	s.With(map[string]any{"roles": "Reader", "tid": "south"}).Get(status).Refused(403, "export-owner")
}
