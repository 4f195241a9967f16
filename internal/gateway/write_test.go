package gateway_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

func (s *site) patch(c *gatewaytest.Client, target, operations string) *gatewaytest.Response {
	s.Helper()
	return c.Do("PATCH", target, "["+operations+"]", "Content-Type", "application/json-patch+json")
}

// noFeed leaves write-through as the only way into the index.
func noFeed(o *gatewaytest.Options, _ *sample.Options) { o.Index.MaxStaleness = time.Hour }

func TestAConsentWriteInAnyFormHoldsAtOnce(t *testing.T) {
	s := newSite(t, noFeed)
	c := consent("c", "in", deny)
	visible := func(want int) { t.Helper(); s.reader.Get("Observation/open").Want(want) }
	for _, minimal := range []string{"return=minimal", "return=representation", "return=OperationOutcome"} {
		s.recorder.Do("PUT", "Consent/c", c, "Prefer", minimal).Want(200, 201)
		visible(403)
		s.patch(s.recorder, "Consent/c", `{"op":"replace","path":"/status","value":"inactive"}`).Want(200)
		visible(200)
		s.recorder.Do("POST", "", bundle("transaction", entry("PUT", "Consent?patient=in", c)), "Prefer", minimal).Want(200)
		visible(403)
		s.recorder.Do("DELETE", "Consent?patient=in", "").Want(200, 204)
		visible(200)
		location := s.recorder.Do("POST", "Consent", c, "Prefer", minimal).Want(201).Header.Get("Location")
		visible(403)
		key, _, _ := strings.Cut(strings.TrimPrefix(location, s.URL+"/fhir/"), "/_history")
		s.recorder.Do("POST", "", bundle("batch", entry("DELETE", key, ""))).Want(200)
		visible(200)
	}
}

func TestOnlyARecorderWritesConsentsAndTheGatewaysRecords(t *testing.T) {
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Settings.RecorderTypes = keys("Group") })
	inactive := strings.Replace(consent("no", "out", deny), `"active"`, `"inactive"`, 1)
	record := `{"resourceType":"Person","id":"r","meta":{"tag":[{"system":"urn:consentgate:r\u0065cord","code":"join-v1"}]}}`
	s.recorder.Put(record)
	for _, r := range [][3]string{
		{"PUT", "Consent/no", inactive}, {"DELETE", "Consent/no"}, {"DELETE", "Consent?patient=out"}, {"POST", "Consent", inactive},
		{"POST", "Consent/no/$meta-delete", `{"resourceType":"Parameters"}`}, {"DELETE", "Patient/out?_cascade=delete"},
		{"POST", "", bundle("transaction", entry("PUT", "Consent/no", inactive))}, {"PUT", "Group/g", `{"resourceType":"Group","id":"g"}`},
		{"POST", "Person", record}, {"DELETE", "Person/r"}, {"PUT", "Person/r", `{"resourceType":"Person","id":"r"}`},
	} {
		s.writer.Do(r[0], r[1], r[2]).Refused(403, "role-missing")
	}
	s.writer.Do("DELETE", "Patient/out", "", "X-Cascade", "delete").Refused(403, "role-missing")
	s.patch(s.writer, "Consent/no", `{"op":"replace","path":"/status","value":"inactive"}`).Refused(403, "role-missing")
	s.writer.Do("PUT", "Observation/no", inactive).Refused(400, "body-invalid")
	s.writer.Do("POST", "", bundle("transaction", entry("POST", "Observation", inactive))).Refused(400, "body-invalid")
	s.writer.Do("DELETE", "Observation/open?_expunge=true", "").Refused(403, "write-parameter")
	s.recorder.Do("PUT", "Observation/open", observation("open", "in")).Refused(403, "role-missing")
	s.recorder.Do("PUT", "Person/p", `{"resourceType":"Person","id":"p"}`).Refused(403, "role-missing")
	s.reader.Do("DELETE", "Observation/open", "").Refused(403, "role-missing")
	s.reader.Get("Observation/hidden").Want(403)
}

func TestACascadingDeleteReachesTheIndex(t *testing.T) {
	for _, noHistory := range []bool{false, true} {
		s := newSite(t, noFeed, func(_ *gatewaytest.Options, h *sample.Options) { h.NoHistory = noHistory })
		s.intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Query().Get("_cascade") != "delete" {
				return false
			}
			s.direct.Do("DELETE", "Consent/no", "")
			fmt.Fprint(w, `{"resourceType":"OperationOutcome","issue":[{"diagnostics":"Deleted 12 resources of Zelda"}]}`)
			return true
		})
		s.As("Administrator").Do("DELETE", "Organization/o", "", "X-Cascade", "delete").Want(200).Lacks(secret)
		s.reader.Get("Observation/hidden").Want(200)
	}
}

func TestOrdinaryWritesForAnOptedOutPatientPassAndEchoNothing(t *testing.T) {
	s := newSite(t)
	created := s.writer.Do("POST", "Observation", observation("", "out")).Want(201).Lacks(secret)
	if !strings.HasPrefix(created.Header.Get("Location"), s.URL+"/fhir/Observation/") || created.Header.Get("ETag") == "" {
		t.Fatal(created.Header)
	}
	s.writer.Do("POST", "Patient", `{"resourceType":"Patient"}`, "If-None-Exist", "identifier=urn:mrn|2").Want(200).Lacks(secret)
	s.patch(s.writer, "Observation/hidden", `{"op":"replace","path":"/status","value":"amended"}`).Want(200).Lacks(secret)
	equal(t, s.direct.Get("Observation/hidden").Get("status").Str, "amended")
	s.patch(s.writer, "Observation?identifier=urn:lab|7", `{"op":"add","path":"/meta/security","value":[`+restricted+`]}`).Want(200).Lacks(secret)
	s.writer.Do("PUT", "Observation/hidden", observation("hidden", "out", `"meta":{"security":[`+restricted+`]}`)).Want(200).Lacks(secret)
	s.writer.Do("DELETE", "Observation/hidden", "").Want(200, 204)
	s.direct.Get("Observation/hidden").Want(410)

	equal(t, s.patch(s.writer, "Observation/open", `{"op":"replace","path":"/status","value":"amended"}`).Get("status").Str, "amended")
	equal(t, s.patch(s.As("Writer"), "Observation/open", `{"op":"replace","path":"/status","value":"final"}`).Want(200).Body, "")
}

func TestNoWriteMovesWithheldDataOutFromUnderItsConsent(t *testing.T) {
	s := newSite(t)
	s.recorder.Put(consent("some", "in", denyRestricted), consent("old", "third", `{"type":"deny","dataPeriod":{"end":"2001"}}`))
	s.direct.Put(observation("private", "in", `"meta":{"security":[`+restricted+`]}`), observation("old", "third", `"effectiveDateTime":"2000"`),
		`{"resourceType":"Encounter","id":"gone","subject":{"reference":"Patient/out"}}`,
		`{"resourceType":"Binary","id":"b","contentType":"text/plain"}`,
		`{"resourceType":"DocumentReference","id":"d","subject":{"reference":"Patient/out"},"content":[{"attachment":{"url":"Binary/b"}}]}`)
	s.direct.Do("DELETE", "Encounter/gone", "")
	before := s.direct.Get("_history").Get("entry.#").Int()

	move := `{"op":"replace","path":"/subject/reference","value":"Patient/in"}`
	fhirPath := func(path, value string) string {
		return `{"resourceType":"Parameters","parameter":[{"name":"operation","part":[{"name":"type","valueCode":"replace"},{"name":"path","valueString":"` + path + `"},{"name":"value",` + value + `}]}]}`
	}
	for _, res := range []*gatewaytest.Response{
		s.writer.Do("PUT", "Observation/hidden", observation("hidden", "in")),
		s.writer.Do("PUT", "Observation?identifier=urn:lab|7", observation("hidden", "in")),
		s.writer.Do("PUT", "Observation?identifier=urn:lab|none", observation("hidden", "in")),
		s.writer.Do("PUT", "Observation/private", observation("private", "in")),
		s.writer.Do("PUT", "Encounter/gone", `{"resourceType":"Encounter","id":"gone","subject":{"reference":"Patient/in"}}`),
		s.writer.Do("DELETE", "DocumentReference/d", ""),
		s.writer.Do("POST", "Observation/private/$meta-delete", `{"resourceType":"Parameters","parameter":[{"name":"meta","valueMeta":{"security":[`+restricted+`]}}]}`),
		s.patch(s.writer, "Observation/hidden", move),
		s.patch(s.writer, "Observation/private", `{"op":"remove","path":"/meta/security"}`),
		s.patch(s.writer, "Observation/old", `{"op":"replace","path":"/effectiveDateTime","value":"2020"}`),
		s.writer.Do("PATCH", "Observation/hidden", fhirPath("Observation.subject.reference", `"valueString":"Patient/in"`)),
		s.writer.Do("PATCH", "Observation/old", fhirPath("Observation.effective", `"valueDateTime":"2020"`)),
		s.writer.Do("POST", "", bundle("transaction", entry("PATCH", "Observation/hidden", packed(move)))),
		// The reference looks unchanged, but the Bundle gives that name to another patient.
		s.writer.Do("POST", "", bundle("transaction", `{"fullUrl":"Patient/out",`+entry("POST", "Patient", `{"resourceType":"Patient"}`)[1:],
			entry("PUT", "Observation/hidden", observation("hidden", "out")))),
	} {
		res.Refused(403, "write-moves-data").Lacks(secret)
	}
	equal(t, s.direct.Get("_history").Get("entry.#").Int(), before)

	s.canned("Observation/hidden", 200, observation("hidden", "out"))
	s.writer.Do("PATCH", "Observation/hidden", fhirPath("Observation.status", `"valueCode":"amended"`)).Want(200).Lacks(secret)
	s.writer.Do("PATCH", "Observation/hidden", fhirPath("Observation.where(code.text='x').status", `"valueCode":"amended"`)).Refused(403, "patch-reads-data")
}

func TestAnUpdateIsHeldToTheLabelsAsADecisionReadsThem(t *testing.T) {
	const (
		level, levelByOID = "http://terminology.hl7.org/CodeSystem/v3-Confidentiality|", "urn:oid:2.16.840.1.113883.5.25|"
		act, actByOID     = "http://terminology.hl7.org/CodeSystem/v3-ActCode|", "urn:oid:2.16.840.1.113883.5.4|"
	)
	labelled := func(labels []string) string {
		var codings []string
		for _, label := range labels {
			system, code, _ := strings.Cut(label, "|")
			codings = append(codings, `{"system":"`+system+`","code":"`+code+`"}`)
		}
		return observation("hidden", "out", `"meta":{"security":[`+strings.Join(codings, ",")+`]}`)
	}
	for name, c := range map[string]struct {
		before, after []string
		want          int
	}{
		"a sensitivity implies R":           {keys(act + "PSY"), keys(act+"PSY", level+"N"), 403},
		"so does one under the OID":         {keys(actByOID + "PSY"), keys(actByOID+"PSY", level+"N"), 403},
		"an obligation does not":            {keys(act + "NORDSCLCD"), keys(act+"NORDSCLCD", level+"N"), 200},
		"a sensitivity stays":               {keys(act + "PSY"), keys(level + "V"), 403},
		"a level that cannot be read stays": {keys(level + "restricted"), keys(level + "N"), 403},
		"a level under the OID can rise":    {keys(levelByOID + "R"), keys(levelByOID + "V"), 200},
		"and cannot fall":                   {keys(levelByOID + "R"), keys(levelByOID + "N"), 403},
		"a system can be spelled anew":      {keys(actByOID + "PSY"), keys(act + "PSY"), 200},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.direct.Put(labelled(c.before))
			s.writer.Do("PUT", "Observation/hidden", labelled(c.after)).Want(c.want)
		})
	}
}

func TestWritesCannotAskQuestionsOfWithheldData(t *testing.T) {
	s := newSite(t)
	for _, guess := range []string{secret, "wrong"} {
		s.patch(s.writer, "Observation/hidden", `{"op":"test","path":"/code/text","value":"`+guess+`"}`).Refused(403, "patch-reads-data")
		s.patch(s.writer, "Patient?given="+guess, `{"op":"add","path":"/active","value":true}`).Want(404)
		s.writer.Do("POST", "Patient", `{"resourceType":"Patient"}`, "If-None-Exist", "Patient?given="+guess).Want(201)
		s.writer.Do("PUT", "Patient?given="+guess, `{"resourceType":"Patient"}`).Want(201)
		s.writer.Do("DELETE", "Patient?given="+guess, "").Want(200, 204)
		s.writer.Do("POST", "", bundle("transaction", entry("POST", "Flag", `{"resourceType":"Flag","subject":{"reference":"Patient?given=`+guess+`"}}`))).
			Refused(403, "conditional-reference")
	}
	s.direct.Get("Patient/out/_history/2").Want(404)
	// A condition that also matches withheld resources goes to the released one.
	s.patch(s.writer, "Patient?family=Link", `{"op":"add","path":"/active","value":true}`).Want(200)
	equal(t, s.direct.Get("Patient/in").Get("active").Bool(), true)
	s.writer.Do("DELETE", "Patient?_format=json", "").Refused(400, "condition-missing")
}

func TestEachEntryOfABatchGetsWhatItWouldAloneInOrder(t *testing.T) {
	s := newSite(t)
	res := s.writer.Do("POST", "", bundle("batch",
		entry("GET", "Observation/hidden", ""), entry("POST", "Observation", observation("", "out")), entry("DELETE", "Consent/no", ""),
		entry("GET", "Observation?patient=out", ""), entry("PUT", s.URL+"/fhir/Observation/open", observation("open", "in")),
		entry("GET", "Patient/in/$everything", ""), entry("GET", "$graphql", ""), entry("POST", "/", bundle("batch")), `{}`,
		entry("GET", "Patient/in", "", `"ifNoneMatch":"W/\"1\""`), entry("GET", "Observation/../Patient/out", ""),
	), "Prefer", "return=representation").Want(200).Lacks(secret)
	var statuses []string
	for _, status := range res.Get("entry.#.response.status").Array() {
		statuses = append(statuses, status.Str[:3])
	}
	equal(t, statuses, strings.Fields("403 201 403 200 200 200 403 400 400 304 400"))
	equal(t, keys(res.Get("type").Str, res.Get("entry.3.resource.total").Raw, res.Get("entry.4.resource.id").Str, res.Get("entry.4.response.location").Str),
		keys("batch-response", "0", "open", "Observation/open/_history/2"))
}

func TestATransactionIsRefusedWhole(t *testing.T) {
	s := newSite(t)
	res := s.writer.Do("POST", "", bundle("transaction", entry("PUT", "Observation/new", observation("new", "in")), entry("DELETE", "Consent/no", "")))
	equal(t, res.Want(403).Get("issue.0.expression.0").Str, "Bundle.entry[1]")
	s.direct.Get("Observation/new").Want(404)
	s.reader.Do("POST", "", bundle("transaction", entry("GET", "Patient/in", ""), entry("GET", "Patient/out", ""))).Refused(403, "withheld")
}

func TestATransactionMayReferToAnOptedOutPatientThroughItsOwnEntries(t *testing.T) {
	s := newSite(t)
	patient := `{"fullUrl":"urn:uuid:1",` + entry("POST", "Patient", `{"resourceType":"Patient"}`, `"ifNoneExist":"identifier=urn:mrn|2"`)[1:]
	update := strings.Replace(observation("hidden", "out"), "Patient/out", "urn:uuid:1", 1)
	s.writer.Do("POST", "", bundle("transaction", patient, entry("PUT", "Observation/hidden", update))).Want(200).Lacks(secret)
	equal(t, s.direct.Get("Observation/hidden").Get("[meta.versionId,subject.reference]").Raw, `["2","Patient/out"]`)
}

func TestAReferenceUnderTheGatewaysBaseIsStoredAsLocal(t *testing.T) {
	s := newSite(t)
	s.writer.Put(strings.Replace(observation("x", "out"), "Patient/", s.URL+"/fhir/Patient/", 1))
	equal(t, s.direct.Get("Observation/x").Get("subject.reference").Str, "Patient/out")
}

func TestAnswersWithoutABodyKeepTheirStatusAndHeaders(t *testing.T) {
	s := newSite(t)
	s.canned("Observation", 201, "", "Location", "http://alias.internal/r4/Observation/9/_history/1", "ETag", `W/"1"`)
	res := s.writer.Do("POST", "Observation", observation("", "in")).Want(201)
	equal(t, keys(res.Body, res.Header.Get("Location"), res.Header.Get("ETag")), keys("", s.URL+"/fhir/Observation/9/_history/1", `W/"1"`))
}

func TestATransactionThatTimesOutIsSentOnceAndStillReachesTheIndex(t *testing.T) {
	s := newSite(t, func(o *gatewaytest.Options, h *sample.Options) {
		o.Upstream.Timeout, o.Index.MaxStaleness, h.NoHistory = 500*time.Millisecond, time.Second, true
	})
	var posts atomic.Int32
	s.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPost {
			return false
		}
		posts.Add(1)
		<-r.Context().Done()
		s.server.ServeHTTP(httptest.NewRecorder(), r.WithContext(context.Background()))
		return true
	})
	s.recorder.Do("POST", "", bundle("transaction", entry("DELETE", "Consent/no", ""))).Refused(504, "upstream-timeout")
	gatewaytest.Eventually(t, "the deletion holds", func() bool { return s.reader.Get("Observation/hidden").Status == 200 })
	equal(t, posts.Load(), 1)
}

func TestAConsentThatCannotBeEnforcedIsRefusedWithItsPath(t *testing.T) {
	s := newSite(t)
	for body, path := range map[string]string{
		consent("c", "in", `{"type":"deny","period":{"start":"soon"}}`):                           "Consent.provision.period.start",
		strings.Replace(consent("c", "in", deny), `"reference":"Patient/in"`, `"display":"A"`, 1): "Consent.patient",
	} {
		equal(t, s.recorder.Do("PUT", "Consent/c", body).Want(422).Get("issue.0.expression.0").Str, path)
	}
	s.patch(s.recorder, "Consent/no", `{"op":"replace","path":"/provision/type","value":"maybe"}`).Want(422)
	s.direct.Get("Consent/c").Want(404)
}
