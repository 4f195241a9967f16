package tests

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

// poorServer has no _sort, no $everything and no transactions.
func poorServer(t testing.TB, server http.Handler) string {
	return serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		sorts := strings.Contains(r.URL.Query().Get("_sort"), "date") && !strings.Contains(r.URL.Query().Get("_sort"), "_lastUpdated")
		if sorts || strings.Contains(r.URL.Path, "everything") || gjson.GetBytes(body, "type").Str == "transaction" {
			http.Error(w, `{"resourceType":"OperationOutcome","issue":[{"severity":"error","code":"not-supported"}]}`, http.StatusBadRequest)
			return
		}
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		server.ServeHTTP(w, r)
	}))
}

func observationOf(patient, id, members string) string {
	return fmt.Sprintf(`{"resourceType":"Observation","id":%q,"status":"final","code":{"text":"pulse"},"subject":{"reference":"Patient/%s"}%s}`, id, patient, members)
}

func bundleOf(kind string, entries ...string) string {
	return fmt.Sprintf(`{"resourceType":"Bundle","type":%q,"entry":[%s]}`, kind, strings.Join(entries, ","))
}

// entryOf takes further members of the request, as JSON.
func entryOf(fullURL, method, target, resource string, members ...string) string {
	text := fmt.Sprintf(`"request":{"method":%q,"url":%q%s}`, method, target, strings.Join(append([]string{""}, members...), ","))
	if resource != "" {
		text += `,"resource":` + resource
	}
	if fullURL != "" {
		text += fmt.Sprintf(`,"fullUrl":%q`, fullURL)
	}
	return "{" + text + "}"
}

func matchIDs(pages []*gatewaytest.Response) string {
	var ids []string
	for _, page := range pages {
		for _, entry := range page.Want(http.StatusOK).Get("entry").Array() {
			if entry.Get("search.mode").Str == "match" {
				ids = append(ids, entry.Get("resource.id").Str)
			}
		}
	}
	return strings.Join(ids, " ")
}

func warningOf(page *gatewaytest.Response) string {
	return page.Get(`entry.#(search.mode=="outcome").resource.issue.0.diagnostics`).Str
}

func TestDateSortOrdersAcrossPagesAndCountsOnlyWhatIsReleased(t *testing.T) {
	t.Parallel()
	server := sample.New(sample.Options{Paging: sample.PagingGoogle})
	behind := gatewaytest.Direct(t, server)
	behind.Put(`{"resourceType":"Patient","id":"in"}`, `{"resourceType":"Patient","id":"out"}`, denial("no", "Patient/out", "active"))
	for i, date := range []string{
		`,"effectiveDateTime":"2021-01-01T23:00:00-05:00"`, `,"effectivePeriod":{"start":"2019"}`, ``,
		`,"effectiveInstant":"2021-01-02T01:00:00.5Z"`, `,"effectiveDateTime":"1960-05"`,
	} {
		for j := range 250 { // so that the released ones are on two of the server's pages
			behind.Put(observationOf("out", fmt.Sprint("secret", i, "-", j), date))
		}
		behind.Put(observationOf("in", fmt.Sprint("o", i), date))
	}
	reader := startGateway(t, poorServer(t, server), "processor date_sort {\nlimit 5\n}").As("Reader")

	pages := reader.Pages("Observation?_sort=date&_count=2&_include=Observation:subject")
	if got := matchIDs(pages); got != "o2 o4 o1 o3 o0" || len(pages) != 3 || warningOf(pages[0]) != "" || pages[0].Get("total").Int() != 5 {
		t.Errorf("got %s in %d pages, the first being %s", got, len(pages), pages[0].Body)
	}
	if keys := pages[2].Lacks("secret", "Patient/out").Keys(); !slices.Contains(keys, "Patient/in") {
		t.Errorf("the last page has %v", keys)
	}
	posted := reader.Do("POST", "Observation/_search", "_sort=-date", "Content-Type", "application/x-www-form-urlencoded")
	if got := matchIDs([]*gatewaytest.Response{posted}); got != "o0 o3 o1 o4 o2" {
		t.Errorf("got %s", got)
	}

	behind.Put(observationOf("in", "o5", ""))
	pages = reader.Pages("Observation?_sort=date")
	if matchIDs(pages) != "o2 o4 o1 o3 o0" || !strings.Contains(warningOf(pages[0]), "stops at 5 entries") || pages[0].Get("total").Exists() {
		t.Errorf("got %s", pages[0].Body)
	}

	for kind, date := range map[string]string{
		"DiagnosticReport": `"effectiveDateTime":"%d"`, "Claim": `"created":"%d"`, "Encounter": `"period":{"start":"%d"}`,
		"CarePlan": `"period":{"start":"%d"}`, "CareTeam": `"period":{"start":"%d"}`, "EpisodeOfCare": `"period":{"start":"%d"}`,
	} {
		for id, year := range map[string]int{"a": 2002, "b": 2003, "c": 2001} {
			behind.Put(fmt.Sprintf(`{"resourceType":%q,"id":%q,"subject":{"reference":"Patient/in"},`+date+`}`, kind, id, year))
		}
		if got := matchIDs(reader.Pages(kind + "?_sort=date")); got != "c a b" {
			t.Errorf("%s: got %s", kind, got)
		}
	}
}

func TestEverythingIsPutTogetherFromSearches(t *testing.T) {
	t.Parallel()
	server := sample.New(sample.Options{})
	behind := gatewaytest.Direct(t, server)
	behind.Put(`{"resourceType":"Patient","id":"in"}`, `{"resourceType":"Patient","id":"out"}`, denial("no", "Patient/out", "active"),
		`{"resourceType":"Patient","id":"other"}`, observationOf("other", "unrelated", ""),
		`{"resourceType":"Practitioner","id":"doctor"}`, `{"resourceType":"Practitioner","id":"secret-doctor"}`,
		`{"resourceType":"Device","id":"pump","patient":{"reference":"Patient/in"}}`,
		observationOf("in", "secret", `,"performer":[{"reference":"Patient/out"},{"reference":"Practitioner/secret-doctor"}]`),
		observationOf("in", "old", `,"effectiveDateTime":"2001-01-01","performer":[{"reference":"Patient/in"}]`),
		observationOf("in", "new", `,"effectiveDateTime":"2021-01-01","performer":[{"reference":"Practitioner/doctor"}]`))
	reader := startGateway(t, poorServer(t, server), "processor everything {\nlimit 5\n}").As("Reader")

	for query, want := range map[string]string{
		"": "in pump new old doctor", "?_count=2": "in pump new old doctor", "?_type=Practitioner": "doctor",
		"?_type=Observation&start=2010-01-01": "new", "?_since=2999-01-01T00:00:00Z": "",
	} {
		pages := reader.Pages("Patient/in/$everything" + query)
		got := strings.Replace(matchIDs(pages), "old new", "new old", 1) // a type's order is the server's
		if got != want || warningOf(pages[0].Lacks("secret")) != "" {
			t.Errorf("%s: got %q, and %q", query, got, warningOf(pages[0]))
		}
	}
	reader.Get("Patient/nobody/$everything").Want(http.StatusNotFound)
	reader.Get("Patient/out/$everything").Refused(http.StatusForbidden, "withheld")
	reader.Get("Patient/in/$everything?start=soon").Refused(http.StatusBadRequest, "query-invalid")

	behind.Put(observationOf("in", "sixth", ""))
	if page := reader.Get("Patient/in/$everything"); len(page.Keys()) != 6 || !strings.Contains(warningOf(page), "stops at 5 entries") {
		t.Errorf("got %s", page.Body)
	}
}

func TestValidateProfilesGuardsEveryWayOfWriting(t *testing.T) {
	t.Parallel()
	var down atomic.Bool
	validator := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		severity := "information"
		if slices.Equal(r.URL.Query()["profile"], []string{"http://a.test/named", "http://a.test/other|1.0"}) && !gjson.GetBytes(body, "name").Exists() {
			severity = "error"
		}
		if down.Load() || r.Header.Get("X-Key") != "sesame" {
			w.WriteHeader(http.StatusInternalServerError)
		}
		fmt.Fprintf(w, `{"resourceType":"OperationOutcome","issue":[{"severity":%q,"code":"required","diagnostics":"a name is needed"}]}`, severity)
	}))
	defer validator.Close()
	server := sampleServer(t)
	behind, g := gatewaytest.Direct(t, server), newGateway(t)
	config := g.caddyfile(serve(t, server), "processor validate_profiles "+validator.URL+" {\nenforce enforce.json\nheader X-Key {env.KEY}\n}")
	g.env = []string{"KEY=sesame"}
	g.neverLogs("sesame")

	writeFile(t, g.dir, "enforce.json", "{\"enforce\": [\n{\"resource\": \"Patient\",\n\"profiles\": [],}]}")
	if output, code := g.command("run", "--config", config); code == 0 || !strings.Contains(output, "enforce.json, line 3") {
		t.Errorf("a malformed file gave %d and %s", code, output)
	}
	writeFile(t, g.dir, "enforce.json", `{"enforce":[{"resource":"Patient","profiles":["http://a.test/named","http://a.test/other|1.0"]}]}`)
	g.start(config)

	writer := g.As("Reader", "Writer")
	good, bad := `{"resourceType":"Patient","id":"good","name":[{"text":"A"}]}`, `{"resourceType":"Patient","id":"bad"}`
	entries := []string{entryOf("", "PUT", "Patient/good", good), entryOf("", "PUT", "Patient/bad", bad)}
	for _, res := range []*gatewaytest.Response{
		writer.Do("POST", "Patient", bad), writer.Do("PUT", "Patient/bad", bad), writer.Do("POST", "", bundleOf("transaction", entries...)),
		writer.Do("POST", "Patient", `<Patient xmlns="http://hl7.org/fhir"/>`, "Content-Type", "application/fhir+xml"),
		writer.Do("PATCH", "Patient/patient-1", `[{"op":"remove","path":"/name"}]`, "Content-Type", "application/json-patch+json"),
	} {
		if !strings.Contains(res.Want(http.StatusBadRequest).Body, "a name is needed") {
			t.Errorf("got %s", res.Body)
		}
	}
	behind.Get("Patient/good").Want(http.StatusNotFound)
	if got := writer.Do("POST", "", bundleOf("batch", entries...)).Get("entry.#.response.status").Raw; got != `["201 Created","400 Bad Request"]` {
		t.Errorf("got %s", got)
	}
	writer.Do("PATCH", "Patient/good", `[{"op":"add","path":"/active","value":true}]`, "Content-Type", "application/json-patch+json").Want(http.StatusOK)

	down.Store(true)
	writer.Do("PUT", "Patient/good", good).Refused(http.StatusServiceUnavailable, "validator-unavailable")
	validator.Close()
	writer.Do("POST", "", bundleOf("transaction", entries[0])).Refused(http.StatusServiceUnavailable, "validator-unavailable")
	g.optOut("100001").Want(http.StatusOK, http.StatusCreated)
	behind.Get("Patient/bad").Want(http.StatusNotFound)
}

func TestTransactionToBatchKeepsReferencesConditionsAndGuards(t *testing.T) {
	t.Parallel()
	server := sample.New(sample.Options{})
	behind := gatewaytest.Direct(t, server)
	identified := func(kind, id, value, members string) string {
		return fmt.Sprintf(`{"resourceType":%q,"id":%q,"identifier":[{"system":"urn:s","value":%q}]%s}`, kind, id, value, members)
	}
	const one, two, three = "11111111-1111-4111-8111-111111111111", "22222222-2222-4222-8222-222222222222", "33333333-3333-4333-8333-333333333333"
	behind.Put(identified("Practitioner", "known", "known", `,"gender":"female"`), identified("Location", "ward", "ward", ""),
		identified("Organization", "a", "twice", ""), identified("Organization", "b", "twice", ""),
		`{"resourceType":"Patient","id":"out"}`, denial("no", "Patient/out", "active"), observationOf("out", three, ""))
	g := startGateway(t, poorServer(t, server), "processor transaction_to_batch", "max_staleness 1m")
	admin := g.As("Administrator")
	post := func(entries ...string) *gatewaytest.Response {
		return admin.Do("POST", "", bundleOf("transaction", entries...))
	}
	keyAt := func(res *gatewaytest.Response, i int) string {
		key, _, _ := strings.Cut(res.Get(fmt.Sprintf("entry.%d.response.location", i)).Str, "/_history")
		return key
	}

	res := post(
		entryOf("urn:uuid:"+two, "POST", "Observation", `{"resourceType":"Observation","subject":{"reference":"urn:uuid:`+one+`"},
			"identifier":[{"value":"urn:uuid:`+one+`"}],"text":{"div":"<div><a href=\"urn:uuid:`+one+`\">x</a></div>"},
			"performer":[{"reference":"urn:uuid:doctor"},{"reference":"urn:uuid:nurse"},{"reference":"urn:uuid:ward"},{"reference":"Practitioner?identifier=urn:s|known"}]}`),
		entryOf("urn:uuid:"+one, "POST", "Patient", `{"resourceType":"Patient","id":"differs"}`),
		entryOf("urn:uuid:doctor", "POST", "Practitioner", identified("Practitioner", "x", "known", ""), `"ifNoneExist":"identifier=urn:s|known"`),
		entryOf("urn:uuid:nurse", "POST", "Practitioner", identified("Practitioner", "y", "new", ""), `"ifNoneExist":"identifier=urn:s|new"`),
		entryOf("urn:uuid:ward", "PUT", "Location?identifier=urn:s|ward", `{"resourceType":"Location","name":"East"}`),
		entryOf("", "GET", "Patient/"+one, ""),
	).Want(http.StatusOK)
	if got := res.Get("[type,entry.#.response.status]").Raw; got != `["batch-response",["201 Created","201 Created","200 OK","201 Created","200 OK","200 OK"]]` {
		t.Fatalf("got %s", res.Body)
	}
	stored := behind.Get("Observation/" + two)
	want := fmt.Sprintf(`["Patient/%s",["Practitioner/known",%q,"Location/ward","Practitioner/known"],"urn:uuid:%[1]s"]`, one, keyAt(res, 3))
	if got := stored.Get("[subject.reference,performer.#.reference,identifier.0.value]").Raw; got != want || !strings.Contains(stored.Get("text.div").Str, "Patient/"+one) {
		t.Errorf("got %s, want %s", stored.Body, want)
	}
	if behind.Get("Practitioner/known").Get("gender").Str != "female" || behind.Get("Location/ward").Get("name").Str != "East" {
		t.Error("a conditional create overwrote its match, or a conditional update did not")
	}

	t.Log("resources that refer to each other")
	linked := func(name, other string) string {
		return entryOf("urn:oid:"+name, "POST", "Patient", `{"resourceType":"Patient","link":[{"other":{"reference":"urn:oid:`+other+`"}}]}`)
	}
	res = post(linked("1", "2"), linked("2", "1")).Want(http.StatusOK)
	for i := range 2 {
		if got := behind.Get(keyAt(res, i)).Get("link.0.other.reference").Str; got != keyAt(res, 1-i) {
			t.Errorf("%s links to %s", keyAt(res, i), got)
		}
	}

	t.Log("what is refused before anything is written")
	first := entryOf("", "PUT", "Patient/unwritten", `{"resourceType":"Patient","id":"unwritten"}`)
	post(first, entryOf("", "POST", "Organization", `{"resourceType":"Organization"}`, `"ifNoneExist":"identifier=urn:s|twice"`)).Want(http.StatusPreconditionFailed)
	post(first, entryOf("", "POST", "Patient", `{"resourceType":"Patient","managingOrganization":{"reference":"Organization?identifier=urn:s|none"}}`)).
		Refused(http.StatusBadRequest, "reference-unmatched")
	post(first, entryOf("urn:uuid:"+three, "POST", "Observation", observationOf(one, "", ""))).Refused(http.StatusForbidden, "write-moves-data")
	behind.Get("Patient/unwritten").Want(http.StatusNotFound)

	t.Log("a failed entry holds back what refers to it, and a Consent beside it holds at once")
	res = post(entryOf("", "PUT", "Patient/out", `{"resourceType":"Patient","id":"out"}`, `"ifMatch":"W/\"9\""`),
		entryOf("", "POST", "Observation", observationOf("out", "held", "")),
		entryOf("", "POST", "Consent", denial("x", "urn:uuid:new", "active")), entryOf("urn:uuid:new", "POST", "Patient", `{"resourceType":"Patient"}`))
	if got := res.Get("entry.#.response.status").Raw; got != `["412 Precondition Failed","424 Failed Dependency","201 Created","201 Created"]` {
		t.Errorf("got %s", res.Body)
	}
	g.As("Reader").Get(keyAt(res, 3)).Refused(http.StatusForbidden, "withheld")
}
