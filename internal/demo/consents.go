package demo

import (
	"fmt"
	"strings"

	"github.com/tidwall/gjson"
)

// The generated patients after those of the story have Consents, for the console to show.
const (
	optedOut = storyPatients + 1 + iota
	particular
	guarded
	misunderstood
	generatedPatients = misunderstood
)

const hl7 = "http://terminology.hl7.org/CodeSystem/"

func consent(id string, patient int, status, day, provision string) string {
	return fmt.Sprintf(`{"resourceType":"Consent","id":%q,"status":%q,"patient":{"reference":"Patient/patient-%d"},"dateTime":%q,
		"scope":{"coding":[{"system":"%sconsentscope","code":"patient-privacy"}]},
		"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],
		"policy":[{"uri":"https://larkfield.example/privacy"}],"provision":{%s}}`, id, status, patient, day, hl7, provision)
}

func purpose(code string) string {
	return fmt.Sprintf(`"purpose":[{"system":"%sv3-ActReason","code":%q}]`, hl7, code)
}

func recipient(reference string) string {
	return fmt.Sprintf(`"actor":[{"role":{"coding":[{"system":"%sv3-ParticipationType","code":"IRCP"}]},"reference":{"reference":%q}}]`, hl7, reference)
}

// secondRecord is another clinic's record of a patient.
func secondRecord(patient gjson.Result, number int, rest string) string {
	return fmt.Sprintf(`{"resourceType":"Patient","id":"patient-%d","name":%s,"gender":%s,"birthDate":%s,
		"identifier":[{"type":{"coding":[{"system":"%sv2-0203","code":"MR"}]},"system":%q,"value":"T%07[1]d"}],%[7]s}`,
		number, patient.Get("name").Raw, patient.Get("gender").Raw, patient.Get("birthDate").Raw, hl7, secondSystem, rest)
}

const firstSystem, secondSystem = "https://larkfield.example/mrn", "https://tidewater.example/mrn"

// withConsents adds Consents of several kinds, a second record that is surely its
// patient's, and one that may be.
func withConsents(resources [][]byte) [][]byte {
	patient := func(number int) gjson.Result { return patientAmong(resources, number) }
	for _, resource := range []string{
		consent("opt-out", optedOut, "active", "2025-02-11", `"type":"deny"`),
		secondRecord(patient(optedOut), generatedPatients+1,
			`"address":[{"line":["48 Heron Lane"],"city":"Easton","state":"MD","postalCode":"21601"}],"telecom":[{"system":"phone","value":"410-555-0142"}]`),

		consent("old-opt-out", particular, "inactive", "2023-06-02", `"type":"deny"`),
		consent("treatment-only", particular, "active", "2025-03-18", `"type":"permit",`+purpose("TREAT")+
			`,"provision":[{"type":"deny","securityLabel":[{"system":"`+hl7+`v3-ActCode","code":"ETH"}]}]`),
		consent("not-this-doctor", particular, "active", "2024-10-07", `"type":"deny",`+recipient("Practitioner/practitioner-2")),
		secondRecord(patient(particular), generatedPatients+2,
			fmt.Sprintf(`"address":%s,"link":[{"type":"seealso","other":{"reference":"Patient/patient-%d"}}]`, patient(particular).Get("address").Raw, particular)),

		consent("emergencies-only", guarded, "active", "2025-01-20", `"type":"deny","provision":[{"type":"permit",`+purpose("BTG")+`}]`),
		consent("past-study", guarded, "active", "2022-01-10", `"type":"permit","period":{"start":"2022-01-10","end":"2023-12-31"},`+purpose("HRESCH")),

		// It says neither permit nor deny.
		consent("scanned-form", misunderstood, "active", "2025-04-29", purpose("HPAYMT")),
	} {
		resources = append(resources, []byte(resource))
	}
	return resources
}

func patientAmong(resources [][]byte, number int) gjson.Result {
	for _, resource := range resources {
		if gjson.GetBytes(resource, "id").Str == fmt.Sprint("patient-", number) {
			return gjson.ParseBytes(resource)
		}
	}
	return gjson.Result{}
}

// whoToLookUp lists the people with Consents, by name.
func whoToLookUp(resources [][]byte) string {
	var lines strings.Builder
	for i, what := range []string{
		"has opted out, and may have a second record", "has two records, and Consents with exceptions",
		"shares in emergencies only", "has a Consent that cannot be understood",
	} {
		fmt.Fprintf(&lines, "\n  %-22s %s", name(patientAmong(resources, optedOut+i)), what)
	}
	return lines.String()
}
