# METADATA
# title: The explanation
# description: The provisions behind a decision, for `consentgate explain`. No decision depends on this file.
package consentgate.explanation

import data.consentgate.applies
import data.consentgate.consents
import data.consentgate.denials
import data.consentgate.grants
import data.consentgate.provisions

# METADATA
# description: The provisions that bear on this caller, and the Consents that do not count.
# entrypoint: true
grounds := {
	"denies": denies,
	"permits": permits,
	"whole_terms": {cite(root, {"type": "permit"}) | some root in grants.replacing},
	"set_aside": consents.set_aside,
	"not_in_force": {consent.id | some i, consent in input.consents; not consents.in_force[i]},
	"problems": {consent.id: object.get(consent, "problem", "Consent") |
		some consent in consents.counted
		not consents.understood(consent)
	},
}

denies contains cite(p, denial.rule) if {
	some purpose, applying in applies.to
	some p in applying
	some denial in denials.standing[purpose]
	[denial.consent, object.remove(denial.rule, ["unless"])] == [p.consent, p.rule]
}

permits contains cite(p, p.rule) if {
	some applying in grants.granting
	some p in applying
}

cite(p, rule) := {
	"consent": provisions.id(p.consent),
	"element": element(p),
	"actors": p.recipients,
	"purposes": p.purposes,
	"rule": rule,
}

# A Consent with no root type got a new root for its policyRule, above the written one.
element(p) := "Consent.policyRule" if {
	not input.consents[p.consent].provision
} else := below_root(p.path) if {
	not provisions.written[p.consent][[0]].root
} else := below_root(array.slice(p.path, 1, count(p.path))) if {
	p.path != []
} else := "Consent.policyRule"

below_root(path) := concat("", array.concat(["Consent.provision"], [sprintf(".provision[%d]", [n]) | some n in path]))
