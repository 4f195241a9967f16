# To test a real case, paste the input that `consentgate explain --json` prints.
package consentgate.site_test

import data.consentgate.site

asking_for(purpose) := {"caller": {"purposes": [concat("|", [
	"http://terminology.hl7.org/CodeSystem/v3-ActReason",
	purpose,
])]}}

test_marketing_is_denied if {
	"no-marketing" in site.deny with input as asking_for("HMARKT")
}

test_treatment_is_not_marketing if {
	reasons := site.deny with input as asking_for("TREAT")
	not "no-marketing" in reasons
}

test_system_history_is_refused if {
	"no-system-history" in site.deny_request with input.request as {"interaction": "history-system"}
}
