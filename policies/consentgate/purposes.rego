# METADATA
# title: Purposes of use
# description: HL7's ActReason hierarchy, the site's codes in it, and the purposes that the caller declared.
package consentgate.purposes

act_reason(code) := concat("|", ["http://terminology.hl7.org/CodeSystem/v3-ActReason", code])

any_purpose := act_reason("PurposeOfUse")

treatment := act_reason("TREAT")

btg := act_reason("BTG")

# Stands for the purpose of a caller who declared none.
none := ""

children := {
	"PurposeOfUse": ["HMARKT", "HOPERAT", "HPAYMT", "HRESCH", "PATRQT", "PUBHLTH", "TREAT"],
	"HOPERAT": [
		"CAREMGT", "DONAT", "FRAUD", "GOV", "HACCRED", "HCOMPL", "HDECD", "HDIRECT", "HDM", "HLEGAL",
		"HOUTCOMS", "HPRGRP", "HQUALIMP", "HSYSADMIN", "MEMADMIN", "MILCDM", "PATADMIN", "PATSFTY",
		"PERFMSR", "RECORDMGT", "SYSDEV", "TRAIN",
	],
	"HSYSADMIN": ["LABELING", "METAMGT"],
	"SYSDEV": ["HTEST"],
	"HPAYMT": ["CLMATTCH", "COVAUTH", "COVERAGE", "REMITADV"],
	"COVERAGE": ["ELIGDTRM", "ELIGVER", "ENROLLM", "MILDCRG"],
	"HRESCH": ["BIORCH", "CLINTRCH", "DSRCH", "POARCH", "TRANSRCH"],
	"CLINTRCH": ["CLINTRCHNPC", "CLINTRCHPC", "PRECLINTRCH"],
	"PATRQT": ["FAMRQT", "PWATRNY", "SUPNWK"],
	"PUBHLTH": ["DISASTER", "THREAT"],
	"TREAT": ["CLINTRL", "COC", "ETREAT", "POPHLTH"],
	"ETREAT": ["BTG", "ERTREAT"],
}

# METADATA
# description: A purpose and all that it falls under.
lineage(purpose) := site_line | {act_reason(code) | some code in standard_line} if {
	site_line := {purpose} | graph.reachable(site_parents, {purpose})
	ends := site_line | {input.settings.purposes[code] | some code in site_line}
	standard_line := {code |
		some end in ends
		startswith(end, act_reason(""))
		some code in above(trim_prefix(end, act_reason("")))
	}
}

site_parents[code] := [parent] if some code, parent in input.settings.purposes

# The hierarchy is three levels deep below PurposeOfUse.
above(code) := (({code} | first) | second) | parents(second) if {
	first := parents({code})
	second := parents(first)
}

parents(codes) := {parent | some code in codes; some parent, below in children; code in below}

# PurposeOfUse itself says nothing about why a caller asks.
known(purpose) if {
	purpose != any_purpose
	any_purpose in lineage(purpose)
}

# METADATA
# description: The most specific of the caller's purposes. Each of them must be allowed.
declared := {none} if {
	count(input.caller.purposes) == 0
} else := {purpose | some purpose in input.caller.purposes; not purpose in broader}

broader contains above_it if {
	some purpose in input.caller.purposes
	some above_it in lineage(purpose)
	above_it != purpose
}

# METADATA
# description: The caller asks for treatment and nothing else, as fail_open_for_treatment needs.
default treats := false

treats if {
	every purpose in declared {
		treatment in lineage(purpose)
	}
}

default break_glass := false

break_glass if {
	some purpose in declared
	btg in lineage(purpose)
}

# METADATA
# description: Site codes that lead nowhere, or that would move one of HL7's. They stop the start.
misplaced contains code if {
	some code, _ in input.settings.purposes
	not known(code)
}

misplaced contains code if {
	some code, _ in input.settings.purposes
	"PurposeOfUse" in above(trim_prefix(code, act_reason("")))
}
