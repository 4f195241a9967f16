# METADATA
# title: What is granted
# description: Permits add up, except that between general ones the narrower holds. The implicit policy fills in.
package consentgate.grants

import data.consentgate.applies
import data.consentgate.implicit
import data.consentgate.provisions
import data.consentgate.purposes

permits[purpose] := {p | some p in applying; p.type == "permit"} if some purpose, applying in applies.to

# A Consent on another record of the same person can limit, but it grants nothing.
granting[purpose] := {p | some p in applying; provisions.named(p.consent)} if some purpose, applying in permits

# METADATA
# description: The rules of the permits that hold for every declared purpose. It is for a site's limits.
explicit contains p.rule if {
	some applying in granting
	some p in applying
	every others in granting {
		p.rule in {other.rule | some other in others}
	}
}

# METADATA
# description: The root permits that state the patient's whole terms, and so replace the implicit policy.
replacing[i] := root if {
	some i, tree in provisions.all
	root := tree[[]]
	root.type == "permit"
	root.live
	provisions.exclusive(root)
}

replacing_ids contains provisions.id(i) if some i, _ in replacing

replaced if {
	some i, _ in replacing
	provisions.named(i)
}

implicit_holds(purpose) if {
	implicit.allows(purpose)
	not replaced
	not displaced(purpose)
}

# A root permit that applies decides in place of the implicit policy, but it never takes treatment access away.
displaced(purpose) if {
	purpose != purposes.none
	not purposes.treatment in purposes.lineage(purpose)
	some p in granting[purpose]
	p.root
}

# METADATA
# description: |
#   The broad grant for a purpose, if there is one, as a set of limits. A limit is a set of permit
#   rules, and data must match a rule of every limit.
broad[purpose] := {rules | some rules in joined_limits[purpose]} if {
	some purpose in purposes.declared
	implicit_holds(purpose)
	every rules in joined_limits[purpose] {
		count(rules) > 0
	}
}

broad[purpose] := {rules | some rules in general[purpose]} if {
	some purpose in purposes.declared
	not implicit_holds(purpose)
	some i, _ in general[purpose]
	provisions.named(i)
	not outdated(i, purpose)
}

joined_limits[purpose] := {i: {p.rule | some p in applying; p.consent == i} |
	some i, _ in replacing
	not provisions.named(i)
} if {
	some purpose, applying in permits
}

# The general permits that apply, by Consent. An exception to a deny of some data says nothing
# about the other data, so by itself it narrows no other Consent.
general[purpose] := {i: rules |
	some i in {p.consent | some p in applying; p.general; not p.rule.within}
	rules := {p.rule | some p in applying; p.general; p.consent == i}
} if {
	some purpose, applying in permits
}

# Of two general statements of the whole terms, the narrower holds for purposes too.
outdated(i, purpose) if {
	provisions.whole_terms(replacing[i])
	purpose in left_out
}

left_out contains purpose if {
	some i, root in replacing
	provisions.whole_terms(root)
	not applies.specific(root)
	some purpose in purposes.declared
	not general[purpose][i]
}

# METADATA
# description: The rules of the permits that add to the broad grant.
added[purpose] := {p.rule | some p in applying; adds(p, purpose)} if some purpose, applying in granting

adds(p, _) if not p.general

adds(_, purpose) if implicit_holds(purpose)

adds(_, purpose) if count(general[purpose]) == 0

# METADATA
# description: The declared purposes for which nothing is granted.
ungranted contains purpose if {
	some purpose in purposes.declared
	not broad[purpose]
	count(added[purpose]) == 0
}

deciding contains provisions.id(p.consent) if {
	some applying in granting
	some p in applying
}

deciding contains id if some id in replacing_ids
