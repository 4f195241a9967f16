# An adolescent's sensitive data is hidden from a parent. The ages, 12 to 17, differ between laws.
#
# Reading input.patient.resource costs one more query to the FHIR server for each response.
package consentgate.site

import data.consentgate.purposes

limit contains {"reason": "adolescent-privacy", "securityLabel": adolescent_labels} if {
	is_parent

	# Someone whose age is not known may be an adolescent.
	not is_adult
	not is_young_child
}

# R covers whatever has a sensitivity label, unless the resource states a lower confidentiality.
adolescent_labels := {{"system": "http://terminology.hl7.org/CodeSystem/v3-Confidentiality", "code": "R"}} | {label |
	some code in {"ADOL", "ETH", "HIV", "SDV", "SEX", "SPI", "STD"}
	label := {"system": "http://terminology.hl7.org/CodeSystem/v3-ActCode", "code": code}
}

is_parent if {
	some actor in input.caller.actors
	startswith(actor, "RelatedPerson")
}

is_parent if purposes.act_reason("FAMRQT") in input.caller.purposes

# Dates compare as text. "~" sorts last, so a birth date such as 2007 counts as the end of that year.
is_adult if concat("", [input.patient.resource.birthDate, "~"]) <= concat("", [years_ago(18), "~"])

is_young_child if input.patient.resource.birthDate > years_ago(12)

years_ago(years) := sprintf("%d-%02d-%02d", [today[0] - years, today[1], today[2]]) if today := time.date(input.now)
