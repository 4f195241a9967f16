# METADATA
# title: Consents in force
# description: The index holds only Consents that are active and about privacy.
package consentgate.consents

import data.consentgate.extensions

# METADATA
# description: The Consents in force now, by their place in the input.
in_force[i] := consent if {
	some i, consent in input.consents
	in_category(consent)
	current(object.get(consent, "provision", {}))
}

# METADATA
# description: Those in force that the site has not set aside.
counted[i] := consent if {
	some i, consent in in_force
	not set_aside[consent.id]
}

set_aside[consent.id] contains entry.reason if {
	some entry in extensions.set_asides
	some consent in in_force
	consent.id == entry.consent
}

# METADATA
# description: The ids of those that withhold everything, since nobody can say what they allow.
not_understood contains consent.id if {
	some consent in counted
	not understood(consent)
}

understood(consent) if {
	not consent.problem
	consent.provision.type
}

understood(consent) if {
	not consent.problem
	count(policy_rules(consent)) == 1
}

policy_rules(consent) := {coding.code | some coding in consent.policyRule.coding} & {"OPTIN", "OPTOUT"}

current(provision) if not provision.period

current(provision) if {
	provision.period.from <= input.now
	input.now < provision.period.until
}

in_category(_) if count(input.settings.consent_categories) == 0

in_category(consent) if {
	some category in consent.category
	some coding in category.coding
	some wanted in input.settings.consent_categories
	wanted in {coding.code, concat("|", [coding.system, coding.code])}
}

in_category(consent) if {
	consent.problem
	not consent.category
}
