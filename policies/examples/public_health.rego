# Public-health reporting passes an opt-out. The patient's other Consents still hold.
#
# The issuer must give the purpose PUBHLTH only to those who report by law.
package consentgate.site

import data.consentgate.purposes

set_aside contains {"consent": consent.id, "reason": "public-health-reporting"} if {
	every purpose in purposes.declared {
		purposes.act_reason("PUBHLTH") in purposes.lineage(purpose)
	}

	some consent in input.consents
	is_opt_out(consent)
}

# An opt-out denies everything to everyone: it names no actor, purpose or data, and has no exception.
is_opt_out(consent) if {
	consent.provision.type == "deny"
	object.keys(consent.provision) - {"type", "path", "period", "action"} == set()
}

is_opt_out(consent) if {
	not consent.problem
	not consent.provision.type
	{coding.code | some coding in consent.policyRule.coding} == {"OPTOUT"}
}
