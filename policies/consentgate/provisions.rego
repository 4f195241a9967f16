# METADATA
# title: What each provision says
# description: |
#   Gives every provision its type, and splits it into whom it is for and which data it covers.
#   Nothing here depends on the caller.
package consentgate.provisions

import data.consentgate.actors
import data.consentgate.consents

# METADATA
# description: |
#   For each Consent in force, its provisions by path. A Consent with no root type gets a new root
#   that stands for its policyRule, with the written root below it as a deny.
written[i] := by_path(consent) if {
	some i, consent in consents.counted
	consents.understood(consent)
}

by_path(consent) := {p.path: p | some p in consent.provisions} if {
	consent.provision.type
} else := {p.path: typed(p, "permit") | some p in consent.provisions} if {
	"OPTIN" in consents.policy_rules(consent)
	object.keys(consent.provisions[0]) & limiting_elements == set()
} else := object.union(
	{[]: {"path": [], "type": rule_types[rule]}},
	{path: object.union(typed(p, "deny"), {"path": path, "root": p.path == []}) |
		some p in consent.provisions
		path := array.concat([0], p.path)
	},
) if {
	some rule in consents.policy_rules(consent)
}

rule_types := {"OPTIN": "permit", "OPTOUT": "deny"}

limiting_elements := {"actor", "purpose", "securityLabel", "class", "code", "dataPeriod", "data"}

# Right below a root with no type, "the opposite of its parent" could be either, so it is a deny.
typed(p, root_type) := object.union({"type": root_type}, p) if {
	p.path == []
} else := object.union({"type": "deny"}, p) if {
	count(p.path) == 1
} else := p

# METADATA
# description: For each Consent in force, its provisions by path, in the form that the other files use.
all[i] := {path: describe(i, p) | some path, p in written[i]} if some i, _ in written

describe(i, p) := {
	"consent": i,
	"path": p.path,
	"root": object.get(p, "root", p.path == []),
	"type": type_of(i, p),
	"live": live(p),
	"current": current(p),
	"names_reading": names_reading(p),
	"recipients": actors.recipients(p),
	"purposes": {concat("|", [coding.system, coding.code]) | some coding in p.purpose},
	"data": data_conditions(p),
}

# With no type, a provision is its parent's opposite.
type_of(_, p) := p.type

type_of(i, p) := alternating[written[i][array.slice(p.path, 0, depth)].type][(count(p.path) - depth) % 2] if {
	not p.type
	depth := max({n | some n, _ in p.path; written[i][array.slice(p.path, 0, n)].type})
}

alternating := {"permit": ["permit", "deny"], "deny": ["deny", "permit"]}

live(p) if {
	consents.current(p)
	about_reading(p)
} else := false

current(p) if {
	consents.current(p)
} else := false

about_reading(p) if not p.action

about_reading(p) if names_reading(p)

names_reading(p) if {
	some action in p.action
	some coding in action.coding
	coding.code in {"access", "use", "disclose"}
} else := false

data_conditions(p) := object.union(
	object.filter(p, ["securityLabel", "class", "code", "dataPeriod", "data"]),
	{"author": authors | authors := actors.authors(p); count(authors) > 0},
)

# METADATA
# description: Each step from the root down to a provision, as a parent and its child.
steps(p) := [[all[p.consent][array.slice(p.path, 0, n)], all[p.consent][array.slice(p.path, 0, n + 1)]] |
	some n, _ in p.path
]

covers_treatment(p) if count(p.purposes) == 0

covers_treatment(p) if data.consentgate.purposes.treatment in p.purposes

covers_treatment(p) if data.consentgate.purposes.any_purpose in p.purposes

# Whether a root permit replaces the implicit policy.
exclusive(root) if whole_terms(root)

exclusive(_) if input.settings.exclusive_permits

whole_terms(root) if {
	count(root.recipients) == 0
	covers_treatment(root)
}

id(i) := input.consents[i].id

# False for a Consent that names another record of the same person.
named(i) if input.consents[i].named
