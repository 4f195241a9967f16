# Substance-use data needs an explicit permit: one that names a substance-use label, for this caller.
#
# The gateway finds the labels, as docs/labels.md says. ETH covers the three other codes.
package consentgate.site

import data.consentgate.grants

substance_use_labels := {{"system": "http://terminology.hl7.org/CodeSystem/v3-ActCode", "code": code} |
	some code in {"ETH", "SUD", "ETHUD", "OPIOIDUD"}
}

limit contains {
	"reason": "substance-use-needs-a-permit",
	"securityLabel": substance_use_labels,
	"unless": substance_use_permits,
} if {
	not reads_own_data
}

# Each keeps its other conditions, such as a period, and opens only the labels that it names.
substance_use_permits contains object.union(permit, {"securityLabel": named}) if {
	some permit in grants.explicit
	named := [label | some label in permit.securityLabel; label in substance_use_labels]
	count(named) > 0
}

# A limit holds even under an override, so it makes way for own_data.rego if the site has that too.
reads_own_data if "own-data" in data.consentgate.site.override
