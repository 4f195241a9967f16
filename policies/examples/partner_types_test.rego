package consentgate.examples.partner_types_test

import data.consentgate.fixtures_test as f
import data.consentgate.site

partners := {"registry": {"types": ["Immunization"]}}

refusals(subject, type) := reasons if {
	reasons := site.deny_request with input as {"caller": {"subject": subject}, "request": {"type": type}}
		with data.partners as partners
}

limits(subject) := {limit | some limit in all; limit.reason == "type-not-for-this-partner"} if {
	all := site.limit with input as object.union(f.request("all-normal", [], []), {"caller": {"subject": subject}})
		with data.partners as partners
}

test_the_partner_may_ask_for_its_types_alone if {
	refusals("registry", "Immunization") == set()
	refusals("registry", "Condition") == {"type-not-for-this-partner"}
}

test_other_types_are_cut_out_of_its_answers if {
	some limit in limits("registry")
	limit.unless == [{"type": "permit", "class": [{"system": "http://hl7.org/fhir/resource-types", "code": "Immunization"}]}]
}

test_other_callers_are_not_limited if {
	refusals("doctor", "Condition") == set()
	limits("doctor") == set()
}
