package consentgate.explanation_test

import data.consentgate.explanation
import data.consentgate.fixtures_test as f

elements(consent) := {p.element | some p in got} if {
	got := explanation.denies with input as f.request("all-normal", [], [consent]) with data.consentgate.site as {}
}

test_a_nested_deny_is_cited_by_its_place if {
	consent := f.consent("c", [{"type": "permit"}, {"path": [0], "actor": [f.actor("Practitioner/b")]}, {"path": [1]}])
	elements(consent) == {"Consent.provision.provision[1]"}
}

test_a_root_without_a_type_is_cited_as_it_was_written if {
	consent := f.consent("c", [{"actor": [f.actor("Practitioner/a")]}])
	elements(object.union(consent, {"policyRule": {"coding": [{"code": "OPTIN"}]}})) == {"Consent.provision"}
}

test_a_bare_opt_out_is_cited_by_its_policy_rule if {
	consent := {"id": "c", "named": true, "policyRule": {"coding": [{"code": "OPTOUT"}]}, "provisions": [{"path": []}]}
	elements(consent) == {"Consent.policyRule"}
}
