package consentgate.examples.substance_use_test

import data.consentgate.decision
import data.consentgate.fixtures_test as f

eth := {"system": "http://terminology.hl7.org/CodeSystem/v3-ActCode", "code": "ETH"}

permit(conditions) := f.consent("c", [object.union({"type": "permit"}, conditions)])

exceptions(purposes, consents) := limit.unless if {
	limits := decision.site_limits with input as f.request("all-normal", purposes, consents)
	some limit in limits
	limit.reason == "substance-use-needs-a-permit"
	eth in limit.securityLabel
}

test_the_implicit_policy_is_not_enough if exceptions(["TREAT"], []) == set()

test_a_general_permit_is_not_enough if exceptions(["TREAT"], [permit({})]) == set()

test_a_permit_that_names_the_label_opens_it if {
	consent := permit({"actor": [f.actor("Practitioner/a")], "securityLabel": [eth, f.level("R")]})
	exceptions(["TREAT"], [consent]) == {{"type": "permit", "securityLabel": [eth]}}
}

test_a_permit_for_someone_else_does_not if {
	exceptions(["TREAT"], [permit({"actor": [f.actor("Practitioner/b")], "securityLabel": [eth]})]) == set()
}

test_the_permit_must_cover_every_purpose if {
	consent := permit({"actor": [f.actor("Practitioner/a")], "purpose": [f.purpose("TREAT")], "securityLabel": [eth]})
	exceptions(["TREAT", "HRESCH"], [consent]) == set()
}
