package consentgate.examples.adolescent_test

import data.consentgate.decision
import data.consentgate.fixtures_test as f

hidden(caller, record) if {
	limits := decision.site_limits with input as object.union(f.request("all-normal", [], []), {
		"caller": caller,
		"patient": {"reference": "Patient/1", "resource": record},
		"now": time.parse_rfc3339_ns("2025-06-15T12:00:00Z"),
	})
	some limit in limits
	limit.reason == "adolescent-privacy"
	f.level("R") in limit.securityLabel
}

parent := {"actors": ["RelatedPerson/mother"]}

test_it_is_hidden_from_the_twelfth_birthday_to_the_eighteenth if {
	not hidden(parent, {"birthDate": "2013-06-16"})
	hidden(parent, {"birthDate": "2013-06-15"})
	hidden(parent, {"birthDate": "2007-06-16"})
	not hidden(parent, {"birthDate": "2007-06-15"})
}

test_an_age_in_doubt_hides_it if {
	every record in [{}, {"birthDate": "2007"}, {"birthDate": "2013-06"}] {
		hidden(parent, record)
	}
}

test_a_family_request_counts_as_a_parent if hidden({"purposes": [f.token("FAMRQT")]}, {"birthDate": "2010-01-01"})

test_a_doctor_sees_it if not hidden({"actors": ["Practitioner/a"]}, {"birthDate": "2010-01-01"})
