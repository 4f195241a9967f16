package policy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/scan"
)

func BenchmarkDecide(b *testing.B) {
	e, asker := engine(b, Options{}), who("Practitioner/x TREAT")
	for name, short := range map[string][]string{"none": nil, "opt-out": {`{DENY}`}, "200": manyConsents()} {
		list := consents(short...)
		for _, remembered := range []bool{true, false} {
			b.Run(fmt.Sprintf("consents=%s/remembered=%t", name, remembered), func(b *testing.B) {
				b.ReportAllocs()
				decide(b, e, asker, list, today)
				for b.Loop() {
					if !remembered {
						e.current.Load().memory.cache.Forget(e.current.Load().memory.key(asker, list))
					}
					if _, err := e.Decide(b.Context(), asker, Patient{}, list, today); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

const benchObservation = `{"fullUrl":"https://fhir.example.org/r4/Observation/%[1]d","resource":{"resourceType":"Observation","id":"%[1]d",` +
	`"meta":{"versionId":"1","lastUpdated":"2024-03-04T05:06:07.890+00:00","source":"#Zk3mPq8LxW2nB7vT",` +
	`"profile":["http://hl7.org/fhir/us/core/StructureDefinition/us-core-blood-pressure"]},"status":"final",` +
	`"category":[{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/observation-category","code":"vital-signs","display":"Vital signs"}]}],` +
	`"code":{"coding":[{"system":"http://loinc.org","code":"85354-9","display":%[2]q}],"text":%[2]q},` +
	`"subject":{"reference":"Patient/p"},"encounter":{"reference":"Encounter/e%[1]d"},` +
	`"effectiveDateTime":"2022-03-04T05:06:07-05:00","issued":"2022-03-04T05:06:07.890-05:00","component":[` +
	`{"code":{"coding":[{"system":"http://loinc.org","code":"8462-4","display":"Diastolic Blood Pressure"}],"text":"Diastolic Blood Pressure"},` +
	`"valueQuantity":{"value":80,"unit":"mm[Hg]","system":"http://unitsofmeasure.org","code":"mm[Hg]"}},` +
	`{"code":{"coding":[{"system":"http://loinc.org","code":"8480-6","display":"Systolic Blood Pressure"}],"text":"Systolic Blood Pressure"},` +
	`"valueQuantity":{"value":120,"unit":"mm[Hg]","system":"http://unitsofmeasure.org","code":"mm[Hg]"}}]},"search":{"mode":"match"}}`

// BenchmarkPage scans a page of 50 entries and judges each. The rest of a request is not in it.
func BenchmarkPage(b *testing.B) {
	var entries []string
	for i := range 50 {
		display := "Blood pressure panel with all children optional"
		if i%10 == 0 {
			display = "Opioid abuse"
		}
		entries = append(entries, fmt.Sprintf(benchObservation, i, display))
	}
	page := []byte(`{"resourceType":"Bundle","type":"searchset","entry":[` + strings.Join(entries, ",") + `]}`)
	e, asker, source := engine(b, Options{Labels: labeller(b)}), who("Practitioner/x TREAT"), server{}
	var deniedYears []string
	for year := 1800; year < 2000; year++ {
		deniedYears = append(deniedYears, fmt.Sprintf(`{DENY,dataPeriod(%d %[1]d)}`, year))
	}
	for _, c := range []struct {
		name     string
		consents []string
		released int
	}{
		{"none", nil, 50},
		{"period", on(`{PERMIT,dataPeriod(2020 2023)}`), 50},
		{"labels", on(`{PERMIT,label(N)}`), 45},
		{"labels-and-period", on(`{PERMIT,label(N),dataPeriod(2020 2023)}`), 45},
		{"200", manyConsents(), 45},
		{"200-denied-periods", deniedYears, 50},
	} {
		list := consents(c.consents...)
		b.Run(c.name, func(b *testing.B) {
			b.SetBytes(int64(len(page)))
			b.ReportAllocs()
			decide(b, e, asker, list, today)
			for b.Loop() {
				doc, err := scan.Parse(page, 100)
				if err != nil {
					b.Fatal(err)
				}
				d, released := decide(b, e, asker, list, today), 0
				for _, entry := range doc.Entries() {
					if ok, _ := e.Releases(b.Context(), d, entry.Resource(), source); ok {
						released++
					}
				}
				if released != c.released {
					b.Fatalf("released %d", released)
				}
				doc.Release()
			}
		})
	}
}
