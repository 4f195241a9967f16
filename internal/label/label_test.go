package label

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"golang.org/x/text/encoding/unicode"

	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

func service(t testing.TB, o Options) *Service {
	t.Helper()
	s, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func show(l Labels) string {
	words := []string{string("?ULMNRV"[l.Level()])}
	for _, c := range l.Codes {
		words = append(words, c.Code)
	}
	if slices.Sort(words[1:]); l.Doubt {
		words = append(words, "doubt")
	}
	return strings.Join(words, " ")
}

// expect takes the members of a Condition, and the labels that each should get.
func expect(t *testing.T, s *Service, cases map[string]string) {
	t.Helper()
	for members, want := range cases {
		if !strings.HasPrefix(members, `"resourceType"`) {
			members = `"resourceType":"Condition",` + members
		}
		doc, err := scan.Parse([]byte("{"+members+"}"), 50)
		if err != nil {
			t.Fatal(err, members)
		}
		if got := show(s.Of(doc.Root())); got != want {
			t.Errorf("%s: got %s, want %s", members, got, want)
		}
	}
}

func coded(system, code string) string {
	return fmt.Sprintf(`"code":{"coding":[{"code":%q,"system":%q}]}`, code, system)
}

func carrying(system, code string) string {
	return fmt.Sprintf(`"meta":{"security":[{"system":%q,"code":%q}]}`, system, code)
}

const snomed, icd = "http://snomed.info/sct", "http://hl7.org/fhir/sid/icd-10-cm"

func TestCodesGiveLabels(t *testing.T) {
	expect(t, service(t, Options{}), map[string]string{
		coded(snomed, "5602001"):                                       "R OPIOIDUD",
		coded("urn:oid:2.16.840.1.113883.6.96", "7200002"):             "R ETHUD",
		coded("", "86406008"):                                          "R HIV",
		coded("http://example.org", "5602001"):                         "N",
		coded(snomed, "38341003"):                                      "N",
		coded(icd, "F14.20"):                                           "R ETH SUD",
		coded(icd, "f329"):                                             "R BH MH PSY",
		coded(icd, "T74.21XA"):                                         "R SDV",
		coded(icd, "F17.210"):                                          "N",
		coded(icd, "Z71.3"):                                            "N",
		coded("http://www.cms.gov/icd10pcs", "B2010ZZ"):                "N",
		coded("http://loinc.org", "20447-9"):                           "R HIV",
		`"extension":[{"valueCoding":{"c\u006fde" : "560\u0032001"}}]`: "R OPIOIDUD",
		`"contained":[{"resourceType":"Medication","code":{"coding":[{"code":6813}]}}]`: "R OPIOIDUD",
	})
}

func TestWordsGiveLabels(t *testing.T) {
	cases := map[string]string{}
	for text, want := range map[string]string{
		`<div a="b">OPIOID <b>abuse</b></div>`: "R OPIOIDUD",
		"<p>Alcohol&#160;\n dependence</p>":    "R ETHUD",
		"HIV-1 positive":                       "R HIV",
		"AIDS":                                 "R HIV",
		"History of depression. Screening due": "R BH MH PSY",
		"Depression screening; alcoholism":     "R ETHUD",
		"Depression screening (procedure)":     "N",
		"ST-segment depression":                "N",
		"Non-alcoholic fatty liver":            "N",
		"Hives; archive; therapeutic grape":    "N",
		"Exercise aids recovery; HEARING AIDS": "N",
	} {
		quoted, _ := json.Marshal(text) // which escapes < and &
		cases[`"text":{"div":`+string(quoted)+`}`] = want
	}
	expect(t, service(t, Options{}), cases)
}

func TestCarriedLabelsAreRaisedAndNeverLowered(t *testing.T) {
	opioid := "," + coded(snomed, "5602001")
	expect(t, service(t, Options{}), map[string]string{
		carrying(terms.Confidentiality, "V") + opioid: "V OPIOIDUD",
		carrying(terms.Confidentiality, "L") + opioid: "R OPIOIDUD",
		carrying(terms.Confidentiality, "L"):          "L",
		carrying(terms.ActCode, "STD"):                "R STD",
		carrying(terms.ActReason, "HTEST"):            "N HTEST",
		carrying(terms.Confidentiality, "X"):          "N doubt",
		carrying("", "R"):                             "N doubt",
		`"meta":{"security":{}}`:                      "N doubt",
		`"contained":[{"resourceType":"Basic",` + carrying(terms.Confidentiality, "V") + `}]`: "V",
	})
	expect(t, nil, map[string]string{carrying(terms.ActCode, "PSY"): "R PSY", opioid[1:]: "N"})
}

func TestUnlabelledDocumentsCanBeRestricted(t *testing.T) {
	const document = `"resourceType":"DocumentReference","content":[{"attachment":{"data":"aGl2"}}]`
	expect(t, service(t, Options{}), map[string]string{document: "N"})
	expect(t, service(t, Options{RestrictDocuments: true}), map[string]string{
		document: "R", document + "," + carrying(terms.Confidentiality, "N"): "N", `"resourceType":"Binary"`: "R",
		`"resourceType":"DiagnosticReport","presentedForm":[{}]`: "R", `"resourceType":"DiagnosticReport"`: "N",
	})
}

func TestSensitivitiesFollowActCode(t *testing.T) {
	data, err := os.ReadFile("../../../shared/data/r4-definitions/CodeSystem-v3-ActCode.json")
	if err != nil {
		t.Skip("../shared/data is not there")
	}
	seen := 0
	var visit func(concept gjson.Result, inside bool, above []string)
	visit = func(concept gjson.Result, inside bool, above []string) {
		code := concept.Get("code").Str
		if inside && code[0] != '_' {
			above = append(slices.Clone(above), code)
			c := terms.Coding{System: terms.ActCode, Code: code}
			for _, parent := range above {
				if !isSensitivity(c) || !(Labels{Codes: []terms.Coding{c}}).Has(terms.Coding{System: terms.ActCode, Code: parent}) {
					t.Errorf("%s is not under %s", code, parent)
				}
			}
			seen++
		}
		for _, child := range concept.Get("concept").Array() {
			visit(child, inside || code == "_InformationSensitivityPolicy", above)
		}
	}
	if visit(gjson.ParseBytes(data), false, nil); seen != len(sensitivities) {
		t.Errorf("ActCode has %d codes, and the table %d", seen, len(sensitivities))
	}
}

const composed = `{"resourceType":"ValueSet","compose":{"include":[{"system":"s","concept":[{"code":"a"},{"code":"b"}]}],
	"exclude":[{"system":"s","concept":[{"code":"b"}]}]}}`

const expanded = `{"resourceType":"ValueSet","expansion":{"total":2,"contains":[{"abstract":true,"contains":[{"system":"s","code":"a"}]}]}}`

func valueSet(t *testing.T, label, text string) Options {
	name := filepath.Join(t.TempDir(), "set.json")
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Options{ValueSets: []ValueSet{{label, name}}}
}

func TestASitesValueSetAddsCodes(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(composed)
	for _, text := range []string{composed, expanded, utf16, "\uFEFF" + strings.ReplaceAll(composed, "\n", "\r\n")} {
		expect(t, service(t, valueSet(t, "STD", text)), map[string]string{coded("s", "a"): "R STD", coded("s", "b"): "N", coded("t", "a"): "N"})
	}
	expect(t, service(t, valueSet(t, "V", composed)), map[string]string{coded("s", "a"): "V"})
	expect(t, service(t, valueSet(t, "site|VIP", composed)), map[string]string{coded("s", "a"): "R VIP"})
}

func TestAValueSetThatCannotBeListedStopsTheStart(t *testing.T) {
	for want, o := range map[string]Options{
		"not an ActCode sensitivity": valueSet(t, "PSYCH", composed),
		"not FHIR JSON":              valueSet(t, "PSY", ""),
		"not ValueSet":               valueSet(t, "PSY", `{"resourceType":"CodeSystem"}`),
		"lists no codes":             valueSet(t, "PSY", `{"resourceType":"ValueSet"}`),
		"include[0] is not a list":   valueSet(t, "PSY", strings.Replace(composed, `"concept"`, `"filter"`, 1)),
		"lacks its system":           valueSet(t, "PSY", strings.Replace(composed, `"system":"s",`, "", 1)),
		"only one page":              valueSet(t, "PSY", strings.Replace(expanded, "2", "3", 1)),
		"absent.json":                {ValueSets: []ValueSet{{"PSY", filepath.Join(t.TempDir(), "absent.json")}}},
	} {
		if _, err := New(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzValueSet(f *testing.F) {
	f.Add([]byte(composed))
	f.Add([]byte(expanded))
	f.Fuzz(func(t *testing.T, data []byte) {
		if codes, err := parseValueSet(data); (err == nil) == (len(codes) == 0) {
			t.Errorf("%d codes and error %v", len(codes), err)
		}
	})
}

// FuzzSkim holds the skim to two things: it misses no code that a full walk
// finds, and it reads a string as a JSON decoder does.
func FuzzSkim(f *testing.F) {
	s := service(f, Options{})
	f.Add(`{"a":"\\\"",`+coded(icd, "F10.2")+`}`, `opioid <i>abuse</i> "hiv\`)
	f.Add(`{"c\u006fde" : 5602001}`, "st depression &amp; AIDS")
	f.Add(`{}`, "said \"no\"\nhiv")
	f.Add(`{}`, `"opioid" "abuse"`)
	f.Fuzz(func(t *testing.T, resource, text string) {
		if doc, err := scan.Parse([]byte(resource), 50); err == nil {
			var walked Labels
			Codings(doc.Root().JSON(), func(c terms.Coding) { s.labelCode(c, &walked) })
			for _, c := range walked.Codes {
				if !s.Of(doc.Root()).Has(c) {
					t.Errorf("%s was missed", c.Code)
				}
			}
		}
		var direct, skimmed Labels
		text = string([]rune(text))
		encoded, _ := json.Marshal(map[string]string{"text": text})
		s.phrases.search(text, &direct)
		if s.skim(string(encoded), &skimmed); show(direct) != show(skimmed) {
			t.Errorf("%s, but %s in JSON", show(direct), show(skimmed))
		}
	})
}
