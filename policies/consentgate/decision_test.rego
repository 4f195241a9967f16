package consentgate.decision_test

import data.consentgate.decision
import data.consentgate.fixtures_test as f

test_no_consent_leaves_it_to_the_implicit_policy if {
	got := decision with input as f.request("all-normal", [], [])
		with data.consentgate.site as {}
	got == {"effect": "permit", "reason": "implicit-permit", "consents": set(), "break_glass": false, "residual": []}
}

test_an_opt_out_denies_even_break_glass if {
	got := decision with input as f.request("all-normal", ["BTG"], [f.normal_only, f.opt_out])
		with data.consentgate.site as {}
	got == {"effect": "deny", "reason": "consent-deny", "consents": {"out"}, "break_glass": false, "residual": []}
}

test_a_limited_permit_leaves_a_residual if {
	got := decision with input as f.request("deny", ["BTG"], [f.normal_only])
		with data.consentgate.site as {}
	got == {
		"effect": "permit", "reason": "consent-permit", "consents": {"normal"}, "break_glass": true,
		"residual": [{"type": "forbid"}, f.permit_normal],
	}
}

test_each_refusal_has_its_reason if {
	decision.reason == "implicit-deny" with input as f.request("deny", [], [])
		with data.consentgate.site as {}
	decision.reason == "outside-consent" with input as f.request("all-normal", ["HRESCH"], [f.normal_only])
		with data.consentgate.site as {}
	decision.reason == "consent-not-understood" with input as f.request("all-normal", [], [f.consent("odd", [{}])])
		with data.consentgate.site as {}
}
