package scan

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

func mustParse(t testing.TB, text string) *Document {
	t.Helper()
	doc, err := Parse([]byte(text), 50)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return doc
}

func referenceTexts(r Resource) (texts []string) {
	for ref := range r.References {
		texts = append(texts, ref.Text())
	}
	return texts
}

func manyMembers(n int) string {
	members := make([]string, n)
	for i := range members {
		members[i] = fmt.Sprintf(`"m%d":0`, i)
	}
	return "{" + strings.Join(members, ",") + "}"
}

var refused = []struct{ text, problem string }{
	{``, "cut short"},
	{"\uFEFF", "cut short"},
	{`{"a":"b`, "cut short"},
	{`{"a":[1,`, "cut short"},
	{`{} {}`, "text after"},
	{"{}\x00", "text after"},
	{`<Patient/>`, "not JSON"},
	{`[1,]`, "not JSON"},
	{`[-]`, "not JSON"},
	{`[1.]`, "not JSON"},
	{`[1e+]`, "not JSON"},
	{`[tru]`, "not JSON"},
	{`[01]`, "missing comma"},
	{`{"a":1 "b":2}`, "missing comma"},
	{`{"a":1,}`, "missing member name"},
	{`{"a" 1}`, "missing colon"},
	{"[\"a long line\nof text\"]", "control character"},
	{`["\x41"]`, "bad escape"},
	{`["\u00g1"]`, "bad escape"},
	{`{"id":"1","id":"2"}`, "repeated member"},
	{`{"a":1,"\u0061" :2}`, "repeated member"},
	{`{"é":1,"\u00e9":2}`, "repeated member"},
	{`{"subject":{},"\u0073ubject":{}}`, "repeated member"},
	{`{"a":[{"":1,"b":{"c":1},"":2}]}`, "repeated member"},
	{`{"entry":{}}`, "not an array"},
	{`{"entry":[[]]}`, "not an object"},
	{`{"entry":[null]}`, "not an object"},
	{`{"entry":[{"resource":{"id":"1"}}]}`, "no resourceType"},
	{`{"entry":[{"resource":[{"resourceType":"Patient"}]}]}`, "no resourceType"},
	{`{"entry":[{"resource":"Patient/1"}]}`, "no resourceType"},
	{`{"entry":"Patient/1"}`, "not an array"},
	{strings.Repeat("[", 51) + strings.Repeat("]", 51), "deeper than 50"},
}

func TestRefusalNamesTheProblem(t *testing.T) {
	check := func(text, problem string) {
		_, err := Parse([]byte(text), 50)
		if e, ok := errors.AsType[*Error](err); !ok || !strings.Contains(e.Problem, problem) {
			t.Errorf("%.60q: got %v, want %q", text, err, problem)
		}
	}
	for _, c := range refused {
		check(c.text, c.problem)
	}
	check(manyMembers(maxMembers+1), "over 2000 members")
	check(manyMembers(100_000), "over 2000 members")
	check(strings.Repeat(`{"a":`, 1<<20), "deeper than 50")
}

func TestInputAtTheLimitsIsAccepted(t *testing.T) {
	for _, text := range []string{strings.Repeat("[", 50) + strings.Repeat("]", 50), manyMembers(maxMembers), `-0.1E+2`, `{"a":{"a":1},"b":{"a":1}}`} {
		if root := mustParse(t, "\uFEFF \r\n"+text+"\r\n").Root(); root.Raw() != text || root.Type() != "" {
			t.Errorf("%.40s came back as %.40s", text, root.Raw())
		}
	}
}

var referring = []struct {
	text string
	want []string
}{
	{`{"subject":{"reference":"Patient/1"}}`, []string{"Patient/1"}},
	{`{"subject":{"\u0072eference":"Patient\/\u0031"}}`, []string{"Patient/1"}},
	{`{"a":[[{"b":{"reference":"Patient/1"}}]],"c":{"reference":{"reference":"Patient/2"}}}`, []string{"Patient/1", "Patient/2"}},
	{`{"contained":[{"resourceType":"Device","patient":{"reference":"Patient/1"}}]}`, []string{"Patient/1"}},
	{`{"extension":[{"valueUri":"Patient/1","valueUrl":"Patient/2","reference":"Patient/3"}]}`, []string{"Patient/1", "Patient/2", "Patient/3"}},
	{`{"text":{"div":"{\"reference\":\"Patient/1\"}"},"identifier":[{"value":"1"}]}`, nil},
	{`{"resourceType":"DetectedIssue","reference":"Patient/1"}`, []string{"Patient/1"}},
	{`{"contained":[{"resourceType":"Patient","reference":"Patient/1"}]}`, []string{"Patient/1"}},
	{`{"outcome":{"resourceType":"Reference","reference":"Patient/1"}}`, []string{"Patient/1"}},
}

func TestReferencesAreFoundAnywhere(t *testing.T) {
	for _, c := range referring {
		if got := referenceTexts(mustParse(t, c.text).Root()); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.text, got, c.want)
		}
	}
}

func TestReferenceGivesItsParts(t *testing.T) {
	text := "\uFEFF" + `{"performer":[{"type":"Patient","identifier":{"value":"7"},"reference":"Patient\/1"}]}`
	refs := slices.Collect(mustParse(t, text).Root().References)
	if len(refs) != 1 {
		t.Fatalf("got %d references", len(refs))
	}
	start, end := refs[0].Offsets()
	got := []string{refs[0].Element(), refs[0].Type(), refs[0].Identifier().Get("value").Str, text[start:end]}
	if want := []string{"performer", "Patient", "7", `"Patient\/1"`}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOwnIdentifierIsNotAReference(t *testing.T) {
	root := mustParse(t, `{"resourceType":"Composition","identifier":{"value":"7"}}`).Root()
	if got := referenceTexts(root); len(got) != 0 {
		t.Errorf("got %q", got)
	}
}

const bundle = `{"resourceType":"Bundle","entry":[
 {"fullUrl":"http:\/\/h/Observation/o","search":{"mode":"match"},"resource":{ "id":"o","resourceType":"Observation",
  "contained":[{"resourceType":"Patient","id":"c"}],"subject":{"reference":"#c"}}},
 {"response":{"status":"404","outcome":{"resourceType":"OperationOutcome"}}},
 {"resource":null},
 {"resource":{"resourceType":"Bundle","id":"b","entry":[{"resource":{"resourceType":"Task","id":"t","for":{"reference":"Patient/2"}}}]}}
],"total":4}`

func TestEntriesKeepTheirOwnResourcesAndReferences(t *testing.T) {
	doc := mustParse(t, bundle)
	var got []string
	for _, e := range doc.Entries() {
		line := e.FullURL() + " " + e.Search().Get("mode").Str
		if r := e.Resource(); r.Exists() {
			line += fmt.Sprint(" ", r.Key(), referenceTexts(r))
			for inner := range r.Inner {
				line += fmt.Sprint(" ", inner.Key(), " ", inner.Contained())
			}
			if raw := e.JSON().Get("resource").Raw; r.Raw() != raw || string(r.Bytes()) != raw {
				t.Errorf("%s lost its bytes", r.Key())
			}
		}
		got = append(got, strings.TrimSpace(line))
	}
	want := []string{"http://h/Observation/o match Observation/o[#c] Patient/c true", "", "", "Bundle/b[Patient/2] Task/t false"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if head := doc.Head(); !json.Valid([]byte(head.Raw)) || head.Get("total").Int() != 4 || head.Get("entry.#").Int() != 0 {
		t.Errorf("head is %s", head.Raw)
	}
}

func TestReleasedDocumentLeavesNothingBehind(t *testing.T) {
	for range 10 {
		mustParse(t, bundle).Release()
		if _, err := Parse([]byte(bundle[:len(bundle)-1]), 50); err == nil {
			t.Fatal("a cut Bundle was accepted")
		}
		doc := mustParse(t, `{"resourceType":"Patient"}`)
		if n := len(doc.Entries()) + len(referenceTexts(doc.Root())) + len(slices.Collect(doc.Root().Inner)); n != 0 {
			t.Fatalf("%d items are left over", n)
		}
		doc.Release()
	}
}

// BenchmarkBundle sets Parse beside two validators that find nothing.
func BenchmarkBundle(b *testing.B) {
	entries := make([]string, 1000)
	for i := range entries {
		entries[i] = fmt.Sprintf(`{"fullUrl":"http://localhost/fhir/Observation/%036[1]d","resource":{"resourceType":"Observation","id":"%036[1]d",`+
			`"meta":{"versionId":"1","lastUpdated":"2024-01-01T10:00:00.000+00:00","profile":["http://hl7.org/fhir/StructureDefinition/vitalsigns"]},"status":"final",`+
			`"category":[{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/observation-category","code":"vital-signs","display":"Vital signs"}]}],`+
			`"code":{"coding":[{"system":"http://loinc.org","code":"8302-2","display":"Body Height"}],"text":"Body Height"},`+
			`"subject":{"reference":"Patient/%036[2]d"},"encounter":{"reference":"Encounter/%036[1]d"},"effectiveDateTime":"2019-07-02T21:56:28-04:00",`+
			`"valueQuantity":{"value":173.4,"unit":"cm","system":"http://unitsofmeasure.org","code":"cm"}},"search":{"mode":"match"}}`, i, i/20)
	}
	data := []byte(`{"resourceType":"Bundle","type":"searchset","entry":[` + strings.Join(entries, ",") + `]}`)
	run := func(name string, valid func([]byte) bool) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			b.ReportAllocs()
			for b.Loop() {
				if !valid(data) {
					b.Fatal("refused")
				}
			}
		})
	}
	run("scan.Parse", func(data []byte) bool {
		doc, err := Parse(data, 200)
		if err == nil {
			doc.Release()
		}
		return err == nil
	})
	run("gjson.Valid", gjson.ValidBytes)
	run("json.Valid", json.Valid)
}
