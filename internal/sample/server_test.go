package sample

import (
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
)

const base = "http://sample.test/fhir"

// The fixture is stored one second apart, from 2024-01-01T00:00:01.5Z.
const fixture = `{"resourceType":"Organization","id":"top","name":"Top"}
{"resourceType":"Organization","id":"ward","name":"Ward","partOf":{"reference":"Organization/top"}}
{"resourceType":"Patient","id":"ann","identifier":[{"system":"urn:mrn","value":"a,1|x"}],"name":[{"family":"Lee","given":["Ann"]}],"gender":"female","birthDate":"1980-05-06","managingOrganization":{"reference":"Organization/ward"}}
{"resourceType":"Patient","id":"bob","meta":{"profile":["urn:p"]},"identifier":[{"value":"b"}],"name":[{"family":"Leeds"}],"birthDate":"1975"}
{"resourceType":"Encounter","id":"e1","subject":{"reference":"Patient/ann"},"period":{"start":"2020-01-01"}}
{"resourceType":"Observation","id":"o1","status":"final","code":{"coding":[{"system":"urn:c","code":"hr"}]},"subject":{"reference":"Patient/ann/_history/1"},"encounter":{"reference":"Encounter/e1"},"effectiveDateTime":"2020-01-01T10:00:00Z"}
{"resourceType":"Observation","id":"o2","code":{"coding":[{"system":"urn:c","code":"hr"}]},"subject":{"reference":"http://sample.test/fhir/Patient/ann"},"effectiveDateTime":"2021-01-01T01:00:00+02:00"}
{"resourceType":"Observation","id":"o3","code":{"coding":[{"code":"bp"}]},"subject":{"reference":"Patient/bob"}}
{"resourceType":"Observation","id":"o4","subject":{"identifier":{"system":"urn:mrn","value":"z"}}}
{"resourceType":"Observation","id":"o5","subject":{"reference":"Group/ann"}}
{"resourceType":"List","id":"l1","entry":[{"item":{"reference":"Observation/o3"}}]}
{"resourceType":"Group","id":"g1","member":[{"entity":{"reference":"Patient/bob"}}]}
{"resourceType":"Composition","id":"c1","section":[{"entry":[{"reference":"Encounter/e1"}]}]}`

func newServer(t *testing.T, opts Options) *Server {
	t.Helper()
	now := time.Date(2024, 1, 1, 0, 0, 0, 5e8, time.UTC)
	opts.Now = func() time.Time { now = now.Add(time.Second); return now }
	s := New(opts)
	for line := range strings.Lines(fixture) {
		if err := s.Put([]byte(line)); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

// send takes a request as "METHOD target", and one header as "Name: value".
func send(s *Server, request, header, body string) *httptest.ResponseRecorder {
	method, target, _ := strings.Cut(request, " ")
	if !strings.HasPrefix(target, base) {
		target = base + "/" + target
	}
	r, w := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
	for line := range strings.SplitSeq(header, "\n") {
		if name, value, found := strings.Cut(line, ": "); found {
			r.Header.Set(name, value)
		}
	}
	s.ServeHTTP(w, r)
	return w
}

// ids lists a Bundle's resources, with + before the included ones.
func ids(w *httptest.ResponseRecorder) string {
	var list []string
	for _, e := range gjson.Get(w.Body.String(), "entry").Array() {
		list = append(list, map[string]string{"include": "+"}[e.Get("search.mode").Str]+e.Get("resource.id").Str)
	}
	return strings.Join(list, " ")
}

// A step expects a status, and text in the reply's headers or body; or, after
// a "!", text that is in neither.
type step struct {
	request, header, body string
	status                int
	want                  string
}

func run(t *testing.T, s *Server, steps []step) {
	t.Helper()
	for _, st := range steps {
		w := send(s, st.request, st.header, st.body)
		var got strings.Builder
		_ = w.Header().Write(&got)
		got.Write(w.Body.Bytes())
		if text, absent := strings.CutPrefix(st.want, "!"); w.Code != st.status || strings.Contains(got.String(), text) == absent {
			t.Errorf("%s: want %d and %s, got %d\n%.900s", st.request, st.status, st.want, w.Code, &got)
		}
	}
}

func TestSearchFindsExactlyTheMatches(t *testing.T) {
	s := newServer(t, Options{})
	for target, want := range map[string]string{
		`Patient?_id=bob,ann,bob,nobody`:         "ann bob",
		`Patient?identifier=urn:mrn|a\,1\|x`:     "ann",
		`Patient?identifier=urn:mrn%7C`:          "ann",
		`Patient?identifier=|b,urn:other|`:       "bob",
		`Patient?gender:not=female`:              "bob",
		`Patient?gender:missing=false`:           "ann",
		`Patient?name=lee`:                       "ann bob",
		`Patient?name=lee&name=an`:               "ann",
		`Patient?family:exact=Lee`:               "ann",
		`Patient?_profile=urn:p`:                 "bob",
		`Patient?birthdate=1980-05`:              "ann",
		`Patient?birthdate=1975-02-02`:           "",
		`Patient?birthdate=lt1980-05-06`:         "bob",
		`Encounter?date=gt2030`:                  "e1",
		`Observation?date=2020-12-31`:            "o2",
		`Observation?code=urn:c|hr`:              "o1 o2",
		`Observation?patient=ann`:                "o1 o2",
		`Observation?subject=ann`:                "o1 o2 o5",
		`Observation?subject:Group=ann`:          "o5",
		`Observation?subject=Patient/bob`:        "o3",
		`Observation?patient:identifier=z`:       "o4",
		`Observation?_list=l1`:                   "o3",
		`Observation?_sort=-date`:                "o2 o1 o3 o4 o5",
		`Observation?_sort=code,-_id`:            "o3 o2 o1 o5 o4",
		`Observation?_sort=patient.birthdate`:    "o3 o1 o2 o4 o5",
		`Observation?subject.family=leeds`:       "o3",
		`Patient/bob/Observation`:                "o3",
		`Patient/ann/*`:                          "ann e1 o1 o2",
		`?_type=Patient,Group`:                   "ann bob g1",
		`?_lastUpdated=gt2024-01-01T00:00:12.5Z`: "c1",

		`Observation?patient=` + base + `/Patient/bob/_history/1`:                    "o3",
		`Observation?subject:Patient.organization.partof.name=top`:                   "o1 o2",
		`Patient?_has:Observation:patient:code=bp`:                                   "bob",
		`Observation?_id=o1&_include=*`:                                              "o1 +ann +e1",
		`Observation?_id=o1&_include=Observation:*:Encounter`:                        "o1 +e1",
		`Patient?_id=ann&_include=Patient:organization&_include=Organization:partof`: "ann +ward",
		`Patient?_id=ann&_include:iterate=*`:                                         "ann +top +ward",
		`Patient?_count=1&_revinclude=Observation:subject`:                           "ann +o1 +o2",
		`Patient?_id=bob&_revinclude:iterate=*`:                                      "bob +o3 +l1 +g1",

		`Patient/ann/$everything`:                 "ann ward e1 o1 o2",
		`Patient/ann/$everything?_type=Encounter`: "e1",
		`Encounter/e1/$everything`:                "e1 ann o1",
		`Observation/$lastn?patient=ann,bob`:      "o2 o3",
		`Observation/$lastn?patient=ann&max=2`:    "o2 o1",
		`Composition/c1/$document`:                "c1 e1 ann ward top",
		`_history?_since=2024-01-01T00:00:12.5Z`:  "c1 g1",
		`Patient/_history`:                        "bob ann",
	} {
		if w := send(s, "GET "+target, "", ""); w.Code != 200 || ids(w) != want {
			t.Errorf("%s: want %q, got %d %q %.200s", target, want, w.Code, ids(w), w.Body)
		}
	}
	if got := ids(send(s, "POST Observation/_search?patient=ann", "", "date=ge2020-06")); got != "o2" {
		t.Errorf("a POST search found %q", got)
	}
}

func TestElementsAndSummaryCutResources(t *testing.T) {
	run(t, newServer(t, Options{}), []step{
		{"GET Patient/ann?_elements=gender", "", "", 200, `"gender":"female"}`},
		{"GET Observation?_id=o1&_elements=status", "", "", 200, "!Patient/ann"},
		{"GET Observation?_id=o1&_elements=status&_include=Observation:patient", "", "", 200, `"birthDate"`},
		{"GET List?_summary=true", "", "", 200, "!Observation/o3"},
		{"GET Patient?_summary=brief", "", "", 400, "_summary"},
	})
}

func TestBadRequestsNameTheirCause(t *testing.T) {
	run(t, newServer(t, Options{}), []step{
		{"GET Patient?colour=red", "", "", 400, "colour"},
		{"GET Patient?_sort=colour", "", "", 400, "colour"},
		{"GET Patient?_include=Patient:name", "", "", 400, "not a reference"},
		{"GET Observation?subject.colour=red", "", "", 400, "colour"},
		{"GET Patient?birthdate=1980-1", "", "", 400, "not a date"},
		{"GET Patient?_count=-1", "", "", 400, "_count"},
		{"GET Patient/ann/$nothing", "", "", 404, "$nothing"},
		{"GET Patient/ann", "Accept: application/fhir+xml", "", 406, "JSON only"},
		{"POST Patient", "", `{"resourceType":"Group"}`, 400, "Group"},
		{"POST Patient", "", `{`, 400, "not JSON"},
		{"PUT Patient/ann", "", `{"resourceType":"Patient","id":"bob"}`, 400, "bob"},
		{"DELETE Patient", "", "", 400, "needs a search parameter"},
	})
}

func TestOptionsImitateOtherServers(t *testing.T) {
	run(t, newServer(t, Options{NoHistory: true, IgnoreUnknown: true, NoIdentifierModifier: true}), []step{
		{"GET Patient?colour=red", "", "", 200, `"total":2,"link":[{"relation":"self","url":"` + base + `/Patient"}]`},
		{"GET Observation?patient:identifier=z", "", "", 400, "modifier"},
		{"GET _history", "", "", 404, "history"},
		{"GET Patient/_history", "", "", 404, "history"},
		{"GET Patient/ann/_history", "", "", 200, `"total":1`},
		{"GET metadata", "", "", 200, "!history-type"},
	})
}

func TestEveryPagingStyleReachesEachEntryOnce(t *testing.T) {
	for paging, mark := range map[Paging]string{
		PagingOffset: "_offset=", PagingHAPI: "/fhir?_getpages=", PagingAzure: "ct=", PagingBlaze: "/__page/", PagingGoogle: "/?",
	} {
		s := newServer(t, Options{Paging: paging})
		for _, target := range []string{"Observation?_sort=-_id", "?_type=Patient,Observation", "_history?", "Patient/ann/$everything?", "Patient/ann/*?"} {
			var pages []string
			for next := target + "&_count=2"; next != ""; {
				w := send(s, "GET "+next, "", "")
				pages = append(pages, ids(w))
				next = gjson.Get(w.Body.String(), `link.#(relation=="next").url`).Str
				if next != "" && (!strings.Contains(next, mark) || (len(next) > 2048) != (paging == PagingAzure) ||
					strings.Contains(w.Header().Get("Link"), next) != (paging == PagingBlaze)) {
					t.Fatalf("paging %d: next link %s, headers %v", paging, next, w.Header())
				}
			}
			if want := ids(send(s, "GET "+target, "", "")); strings.Join(pages, " ") != want || len(pages) < 2 ||
				strings.Contains(pages[1], " ") == (paging == PagingGoogle) {
				t.Errorf("paging %d, %s: want %q, got %q", paging, target, want, pages)
			}
		}
	}
}

func TestWritesMakeVersions(t *testing.T) {
	const cy = `{"resourceType":"Patient","name":[{"family":"Cy"}],"active":true}`
	const patch = `[{"op":"replace","path":"/active","value":false}]`
	run(t, newServer(t, Options{}), []step{
		{"POST Patient", "", cy, 201, `{"resourceType":"Patient","id":"1","meta":{"versionId":"1","lastUpdated":"2024-01-01T00:00:14.500Z"},"name"`},
		{"POST Patient", "If-None-Exist: family=cy", cy, 200, "\nLocation: " + base + "/Patient/1/_history/1"},
		{"POST Patient", "If-None-Exist: family=lee", cy, 412, "2 resources"},
		{"GET Patient/1", `If-None-Match: W/"1"`, "", 304, "!Cy"},
		{"HEAD Patient/1", "", "", 200, "!Cy"},
		{"PUT Patient?family=cy", `If-Match: W/"9"`, cy, 412, "current version"},
		{"PUT Patient?family=cy", "If-Match: W/\"1\"\nPrefer: return=minimal", cy, 200, "!Cy"},
		{"PATCH Patient?family=cy", "", patch, 200, `"name":[{"family":"Cy"}],"active":false}`},
		{"PATCH Patient/ann", "", patch, 422, "does not apply"},
		{"GET Patient/1", `If-None-Match: W/"1"`, "", 200, `Etag: W/"3"`},
		{"DELETE Patient?family=cy", "", "", 204, `Etag: W/"4"`},
		{"GET Patient/1", "", "", 410, "deleted"},
		{"GET Patient?_summary=count", "", "", 200, `"total":2`},
		{"GET Patient?_count=0", "", "", 200, "!entry"},
		{"GET Patient/1/_history/2", "", "", 200, `"active":true`},
		{"GET Patient/1/_history/5", "", "", 404, "no version"},
		{"GET _history?_count=1", "", "", 200, `/Patient/1","request":{"method":"DELETE","url":"Patient/1"},"response":{"status":"204 No Content","etag":"W/\"4\"","lastModified":"2024`},
		{"PUT Patient/1", "Prefer: return=OperationOutcome", `{"resourceType":"Patient","id":"1"}`, 201, "stored as Patient/1/_history/5"},
	})
}

func TestTransactionsAreAllOrNothingAndBatchesAreNot(t *testing.T) {
	const entries = `{"request":{"method":"GET","url":"Observation?patient.family=new"}},
		{"resource":{"resourceType":"Observation","subject":{"reference":"urn:uuid:p"},"performer":[{"reference":"Organization?name=top"},{"reference":"urn:uuid:w"}]},"request":{"method":"POST","url":"Observation"}},
		{"fullUrl":"urn:uuid:p","resource":{"resourceType":"Patient","id":"p","name":[{"family":"New"}]},"request":{"method":"PUT","url":"Patient/p"}},
		{"fullUrl":"urn:uuid:w","resource":{"resourceType":"Organization"},"request":{"method":"POST","url":"Organization","ifNoneExist":"name=ward"}},
		{"request":{"method":"DELETE","url":"Patient/bob"}}`
	const missing = `{"request":{"method":"GET","url":"Patient/nobody"}},`
	wrap := func(kind, entries string) string {
		return `{"resourceType":"Bundle","type":"` + kind + `","entry":[` + entries + `]}`
	}
	run(t, newServer(t, Options{}), []step{
		{"POST ", "", wrap("transaction", missing+entries), 404, "entry 1: Patient/nobody"},
		{"POST ", "", wrap("transaction", strings.Replace(entries, "name=top", "name=none", 1)), 412, "name=none"},
		{"GET _history", "", "", 200, `"total":13`},
		{"GET Patient", "", "", 200, `"total":2`},
		{"GET Patient/bob", "", "", 200, "Leeds"},
		{"POST ", "Prefer: return=minimal", wrap("transaction", entries), 200,
			`"subject":{"reference":"Patient/p"},"performer":[{"reference":"Organization/top"},{"reference":"Organization/ward"}]},"search"`},
		{"POST ", "", wrap("batch", missing+entries), 200, `"entry":[{"response":{"status":"404 Not Found","outcome":{`},
		{"GET Patient/p", "", "", 200, `"versionId":"2"`},
	})
}

func TestBinaryIsRawUnlessFHIRIsAskedFor(t *testing.T) {
	run(t, newServer(t, Options{}), []step{
		{"POST Binary", "Content-Type: text/plain\nX-Security-Context: Patient/ann", "hello", 201, `"data":"aGVsbG8="`},
		{"GET Binary/1", "", "", 200, "X-Security-Context: Patient/ann\r\nhello"},
		{"GET Binary/1", "Accept: " + fhir.MediaType, "", 200, `"contentType":"text/plain","securityContext":{"reference":"Patient/ann"}`},
	})
}

func TestOperationsTakeParameters(t *testing.T) {
	params := func(list string) string { return `{"resourceType":"Parameters","parameter":[` + list + `]}` }
	label := params(`{"name":"meta","valueMeta":{"security":[{"system":"urn:s","code":"R"}]}}`)
	const ann = `{"name":"resource","resource":{"resourceType":"Patient","name":[{"family":"LEE"}],"birthDate":"1980-05-06"}}`
	run(t, newServer(t, Options{}), []step{
		{"POST Patient/ann/$meta-add", "", label, 200, `"security":[{"system":"urn:s","code":"R"}]`},
		{"GET Patient?_security=urn:s|R", "", "", 200, `"total":1`},
		{"POST Patient/ann/$meta-delete", "", label, 200, "!security"},
		{"GET Patient/ann/$meta", "", "", 200, `"valueMeta":{"versionId":"1"`},
		{"POST Patient/$match", "", params(ann), 200, `"total":1,"entry":[{"fullUrl":"` + base + `/Patient/ann"`},
		{"POST Patient/$match", "", params(ann + `,{"name":"count","valueInteger":0}`), 200, "!entry"},
		{"POST Patient/ann/$everything", "", params(`{"name":"_type","valueCode":"Observation"}`), 200, `"total":2`},
	})
}

func TestExportIsPolledFetchedAndDeleted(t *testing.T) {
	const async = "Prefer: respond-async"
	run(t, newServer(t, Options{}), []step{
		{"GET $export", "", "", 400, "respond-async"},
		{"GET Group/g1/$export", async, "", 202, "Content-Location: " + base + "/_export/1"},
		{"GET _export/1", "", "", 202, "X-Progress"},
		{"GET _export/1", "", "", 200, `{"count":1,"type":"Observation","url":"` + base + `/_export/1/Observation"}`},
		{"GET _export/1/Observation", "", "", 200, `"Patient/bob"}}` + "\n"},
		{"DELETE _export/1", "", "", 202, ""},
		{"GET _export/1/Observation", "", "", 404, "not known"},
		{"GET Patient/$export", async, "", 202, "/_export/2"},
		{"GET _export/2/Observation", "", "", 200, "!o5"},
		{"GET $export?_type=Observation", async, "", 202, "/_export/3"},
		{"GET _export/3/Observation", "", "", 200, "o5"},
		{"GET _export/3/Patient", "", "", 404, "no Patient"},
	})
}

func TestConcurrentWritesAreAllKept(t *testing.T) {
	s, transaction := New(Options{Paging: PagingHAPI}), string(synthetic.Transaction(synthetic.Patients(1, 2)))
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			run(t, s, []step{
				{"POST ", "", transaction, 200, "transaction-response"},
				{"GET Observation?_count=1&_include=*", "", "", 200, `"mode":"include"`},
			})
		})
	}
	wg.Wait()
	run(t, s, []step{{"GET Patient/patient-2/_history", "", "", 200, `"total":8`}})
}
