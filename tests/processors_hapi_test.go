package tests

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/sample/synthetic"
	"github.com/consentgate/consentgate/internal/testrig"
)

// syntheaBundle is a transaction of creates that refer to each other by urn:uuid:.
// Its UUIDs and identifiers are new, since other tests load the same patients.
func syntheaBundle(t *testing.T) string {
	files, _ := filepath.Glob(filepath.Join(testrig.Root(), "..", "shared", "data", "synthea", "smart", "*.json"))
	var text string
	if len(files) > 0 {
		size := func(path string) int64 { return must(os.Stat(path))(t).Size() }
		text = string(must(os.ReadFile(slices.MinFunc(files, func(a, b string) int { return cmp.Compare(size(a), size(b)) })))(t))
	} else {
		t.Log("using a generated patient, since Synthea's are not in ../shared")
		var entries, renames []string
		for _, resource := range synthetic.Patients(11, 1) {
			r, urn := gjson.ParseBytes(resource), "urn:uuid:"+uuid.NewString()
			renames = append(renames, fmt.Sprintf(`"%s/%s"`, r.Get("resourceType"), r.Get("id")), `"`+urn+`"`)
			entries = append(entries, entryOf(urn, "POST", r.Get("resourceType").Str, r.Raw))
		}
		text = strings.NewReplacer(renames...).Replace(bundleOf("transaction", entries...))
	}
	space := uuid.New()
	text = regexp.MustCompile(`[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}`).ReplaceAllStringFunc(text, func(old string) string {
		return uuid.NewSHA1(space, []byte(old)).String()
	})
	patient := slices.IndexFunc(gjson.Get(text, "entry.#.resource.resourceType").Array(), func(kind gjson.Result) bool { return kind.Str == "Patient" })
	text = must(sjson.Delete(text, fmt.Sprintf("entry.%d.resource.identifier", patient)))(t)
	return must(sjson.Delete(text, fmt.Sprintf("entry.%d.resource.name", patient)))(t)
}

func referencesIn(resource string) (references []string) {
	for _, reference := range gjson.Get(resource, "@dig:reference").Array() {
		if reference.Type == gjson.String {
			references = append(references, reference.Str)
		}
	}
	return references
}

func TestASyntheaBundleGoesIntoHAPIAsBatchesAndComesBackAsEverything(t *testing.T) {
	base := testrig.HAPI(t)
	hapi := httputil.NewSingleHostReverseProxy(must(url.Parse(strings.TrimSuffix(base, "/fhir")))(t))
	g := startGateway(t, poorServer(t, hapi), "server_alias "+base, "processor transaction_to_batch", "processor everything", "processor date_sort")
	c, bundle := g.As("Reader", "Writer"), syntheaBundle(t)

	sent, answers := gjson.Get(bundle, "entry").Array(), c.Do("POST", "", bundle).Want(http.StatusOK).Get("entry.#.response").Array()
	keys, patient := map[string]string{}, ""
	for i, answer := range answers {
		key, _, _ := strings.Cut(answer.Get("location").Str, "/_history")
		if keys[sent[i].Get("fullUrl").Str] = key; !strings.HasPrefix(answer.Get("status").Str, "2") {
			t.Fatalf("entry %d got %s", i, answer.Raw)
		} else if strings.HasPrefix(key, "Patient/") {
			patient = key
		}
	}
	checked := 0
	for _, entry := range sent {
		key, want := keys[entry.Get("fullUrl").Str], referencesIn(entry.Get("resource").Raw)
		for i, reference := range want {
			want[i] = cmp.Or(keys[reference], reference)
		}
		got := referencesIn(direct(t, base).Get(key).Want(http.StatusOK).Body)
		slices.Sort(want)
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("%s refers to %v, want %v", key, got, want)
		}
		checked += len(want)
	}
	if t.Logf("%d entries with %d references", len(sent), checked); checked < len(sent)/2 {
		t.Error("the Bundle has too few references to show anything")
	}

	got, want := c.All(patient+"/$everything"), direct(t, base).All(patient+"/$everything?_count=1000")
	slices.Sort(want)
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("$everything gave %d entries, and HAPI's own %d:\n%v\n%v", len(got), len(want), got, want)
	}
	query := "Encounter?_sort=-date&patient=" + patient
	if got, want := c.All(query+"&_count=3"), direct(t, base).All(query+"&_count=1000"); !slices.Equal(got, want) {
		t.Errorf("date_sort gave %v, and HAPI %v", got, want)
	}
}

func TestHAPIsValidateDecidesWhatIsWritten(t *testing.T) {
	base := testrig.HAPI(t)
	const profile = "http://example.org/StructureDefinition/gendered-practitioner"
	direct(t, base).Put(`{"resourceType":"StructureDefinition","id":"gendered-practitioner","url":"` + profile + `","name":"Gendered",
		"status":"active","kind":"resource","abstract":false,"type":"Practitioner","derivation":"constraint","fhirVersion":"4.0.1",
		"baseDefinition":"http://hl7.org/fhir/StructureDefinition/Practitioner",
		"differential":{"element":[{"id":"Practitioner.gender","path":"Practitioner.gender","min":1}]}}`)
	g := newGateway(t)
	writeFile(t, g.dir, "enforce.json", `{"enforce":[{"resource":"Practitioner","profiles":["http://hl7.org/fhir/StructureDefinition/Practitioner","`+profile+`"]}]}`)
	g.start(g.caddyfile(serve(t, sampleServer(t)), "processor validate_profiles "+base+"/{type}/$validate {\nenforce enforce.json\ntimeout 5m\n}"))
	c := g.As("Writer")

	c.Do("POST", "Practitioner", `{"resourceType":"Practitioner","gender":"other"}`).Want(http.StatusCreated) // with a warning: it has no narrative
	bad := `{"resourceType":"Practitioner","active":true}`
	for body, target := range map[string]string{bad: "Practitioner", bundleOf("transaction", entryOf("", "POST", "Practitioner", bad)): ""} {
		if res := c.Do("POST", target, body).Want(http.StatusBadRequest); !strings.Contains(res.Body, "Practitioner.gender") {
			t.Errorf("got %s", res.Body)
		}
	}
	c.Do("POST", "Location", `{"resourceType":"Location","colour":"red"}`).Want(http.StatusBadRequest)
}
