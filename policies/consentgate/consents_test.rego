package consentgate.consents_test

import data.consentgate.consents
import data.consentgate.fixtures_test as f

during(from, until) := f.consent("c", [{"type": "deny", "period": {"from": from, "until": until}}])

test_a_period_holds_from_its_first_instant_until_its_end if {
	got := consents.in_force with input as f.request("deny", [], [during(1000, 1001), during(0, 1000), during(1001, 2000)])
	object.keys(got) == {0}
}

test_a_category_narrows_the_consents if {
	filed := object.union(f.opt_out, {"category": [{"coding": [{"system": "s", "code": "x"}]}]})
	got := consents.in_force with input as f.request("deny", [], [f.opt_out, filed])
		with input.settings.consent_categories as ["s|x"]
	object.keys(got) == {1}
}

test_a_problem_is_not_understood if {
	odd := object.union(f.normal_only, {"problem": "Consent.modifierExtension"})
	consents.not_understood == {"normal"} with input as f.request("deny", [], [odd, f.opt_out])
}
