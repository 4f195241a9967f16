package consentgate.examples.public_health_test

import data.consentgate.decision
import data.consentgate.fixtures_test as f

test_reporting_passes_an_opt_out if {
	got := decision with input as f.request("all-normal", ["PUBHLTH"], [f.opt_out])
	[got.effect, got.reason, got.site_reasons] == ["permit", "site-set-aside", {"public-health-reporting"}]
}

test_reporting_passes_an_opt_out_by_policy_rule if {
	consent := {"id": "c", "named": true, "policyRule": {"coding": [{"code": "OPTOUT"}]}, "provisions": [{"path": []}]}
	decision.effect == "permit" with input as f.request("all-normal", ["THREAT"], [consent])
}

test_what_is_not_understood_is_no_opt_out if {
	consent := {"id": "c", "named": true, "policyRule": {"coding": [{"code": "OPTOUT"}]}, "problem": "Consent.provision"}
	decision.reason == "consent-not-understood" with input as f.request("all-normal", ["PUBHLTH"], [consent])
}

test_no_other_purpose_comes_along if {
	every purposes in [[], ["TREAT"], ["PUBHLTH", "HRESCH"]] {
		decision.reason == "consent-deny" with input as f.request("all-normal", purposes, [f.opt_out])
	}
}

test_a_narrower_deny_still_holds if {
	narrow := f.consent("narrow", [{"type": "deny", "securityLabel": [f.level("R")]}])
	decision.residual == [f.forbid_restricted] with input as f.request("all-normal", ["PUBHLTH"], [f.opt_out, narrow])
}
