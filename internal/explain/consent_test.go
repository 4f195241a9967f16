package explain

import (
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

func consentOf(id, patient, members string) string {
	return `{"resourceType":"Consent","id":"` + id + `","status":"active","patient":{"reference":"Patient/` + patient + `"},
		"scope":{"coding":[{"code":"patient-privacy"}]},` + members + `}`
}

const (
	hl7       = "http://terminology.hl7.org/CodeSystem/"
	treatment = `"purpose":[{"system":"` + hl7 + `v3-ActReason","code":"TREAT"}]`
	eth       = `{"system":"` + hl7 + `v3-ActCode","code":"ETH"}`
	normal    = `"securityLabel":[{"system":"` + hl7 + `v3-Confidentiality","code":"N"}]`
	doctor    = `"actor":[{"reference":{"reference":"Practitioner/dr"}}]`
	optOut    = `"provision":{"type":"deny"}`
)

func TestAConsentReadsAsPlainSentences(t *testing.T) {
	name := func(reference string) string {
		return map[string]string{"Practitioner/dr": "Dr Ng", "Condition/1": "Asthma"}[reference]
	}
	for members, want := range map[string]string{
		optOut: "Withhold all data from everyone.",
		`"policyRule":{"coding":[{"code":"OPTOUT"}]},"provision":{` + doctor + `}`: "Withhold all data from everyone.",
		`"policyRule":{"coding":[{"code":"OPTIN"}]},"provision":{` + doctor + `}`: "Release all data to everyone. " +
			"As an exception, withhold all data from Dr Ng (Practitioner/dr).",
		`"provision":{"type":"permit",` + treatment + `,` + normal + `,"period":{"end":"2030"}}`: "Release data labelled normal (N) or lower to everyone, for treatment (TREAT), up to 2030.",
		`"provision":{"type":"deny","securityLabel":[` + eth + `],"provision":[{` + doctor + `}]}`: "Withhold data labelled substance use (ETH) from everyone. " +
			"As an exception, release that data to Dr Ng (Practitioner/dr).",
		`"provision":{"type":"deny","data":[{"meaning":"related","reference":{"reference":"Condition/1"}}]}`: "Withhold data in or related to Condition/1 from everyone.",
		`"provision":{"type":"deny","action":[{"coding":[{"code":"collect"}]}]}`: "Withhold all data from everyone. " +
			"This is only about collecting or correcting data, so it has no effect here.",
		`"policyRule":{"coding":[{"code":"OPTOUT"}]},"provision":{"provision":[{"type":"permit",` + doctor + `}]}`: "Withhold all data from everyone. " +
			"As an exception, release that data to Dr Ng (Practitioner/dr).",
		`"policyRule":{"coding":[{"code":"OPTOUT"}]},"provision":{` + doctor + `,"provision":[{"type":"permit",` + treatment + `}]}`: "Withhold all data from everyone. " +
			"Also, withhold that data from Dr Ng (Practitioner/dr). As an exception to that, release that data to the same callers, for treatment (TREAT).",
		`"provision":{"type":"permit","action":[{"coding":[{"code":"collect"}]}],"provision":[{` + doctor + `},
			{"action":[{"coding":[{"code":"disclose"}]}],"securityLabel":[` + eth + `]}]}`: "Release all data to everyone. " +
			"This is only about collecting or correcting data, so it has no effect here. " +
			"As an exception, withhold data labelled substance use (ETH) from the same callers.",
		`"provision":{"type":"maybe"}`: "The Consent cannot be enforced: Consent.provision.type is neither permit nor deny. " +
			"Until it is corrected, all of the patient's data is withheld.",
	} {
		if got := strings.Join(Consent(gjson.Parse(consentOf("c", "p", members)), name), " "); got != want {
			t.Errorf("%s\n got %s\nwant %s", members, got, want)
		}
	}
	lifted := gjson.Parse(strings.Replace(consentOf("c", "p", optOut), "active", "inactive", 1))
	if got := strings.Join(Consent(lifted, nil), " "); got != "This Consent is inactive, so it has no effect. It says: Withhold all data from everyone." {
		t.Error(got)
	}
}
