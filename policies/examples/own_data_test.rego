package consentgate.examples.own_data_test

import data.consentgate.decision
import data.consentgate.fixtures_test as f

asked_by(actor) := object.union(f.request("deny", [], [f.opt_out]), {
	"caller": {"actors": [actor]},
	"patient": {"reference": "Patient/1"},
})

test_a_patient_who_opted_out_reads_their_own_data if {
	got := decision with input as asked_by("Patient/1")
	got == {
		"effect": "permit", "reason": "site-override", "site_reasons": {"own-data"},
		"consents": set(), "break_glass": false, "residual": [],
	}
}

test_another_patient_does_not if {
	decision.reason == "consent-deny" with input as asked_by("Patient/2")
}
