package consentgate.extensions_test

import data.consentgate.decision
import data.consentgate.fixtures_test as f

opted_out := f.request("all-normal", [], [f.opt_out])

test_an_override_passes_every_consent if {
	got := decision with input as opted_out with data.consentgate.site as {"override": {"law"}}
	got == {
		"effect": "permit", "reason": "site-override", "site_reasons": {"law"},
		"consents": set(), "break_glass": false, "residual": [],
	}
}

test_a_deny_wins_over_an_override if {
	decision.reason == "site-deny" with input as opted_out
		with data.consentgate.site as {"override": {"law"}, "deny": {"no"}}
}

test_a_limit_holds_under_an_override if {
	decision.site_limits == [{"reason": "some"}] with input as opted_out
		with data.consentgate.site as {"override": {"law"}, "limit": {{"reason": "some"}}}
}

test_a_consent_set_aside_leaves_the_others_in_force if {
	got := decision with input as f.request("all-normal", ["TREAT"], [f.opt_out, f.normal_only])
		with data.consentgate.site as {"set_aside": {{"consent": "out", "reason": "law"}}}
	got == {
		"effect": "permit", "reason": "site-set-aside", "site_reasons": {"law"},
		"consents": {"normal"}, "break_glass": false, "residual": [{"type": "forbid"}, f.permit_normal],
	}
}

test_a_consent_is_not_set_aside_without_a_reason if {
	decision.reason == "consent-deny" with input as opted_out
		with data.consentgate.site as {"set_aside": {{"consent": "out"}}}
}
