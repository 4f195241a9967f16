package consentgate.participant_test

import data.consentgate.participant

ties(id, facts) := object.union(
	{"patient": concat("/", ["Patient", id]), "general_practitioners": [], "encounters": [], "related_persons": []},
	facts,
)

participation := [
	ties("self", {}),
	ties("listed", {"general_practitioners": ["PractitionerRole/r"]}),
	ties("clinic", {"general_practitioners": ["Organization/o", "Practitioner/other"]}),
	ties("met", {"encounters": [{"status": "finished", "participant": "Practitioner/d"}]}),
	ties("mistake", {"encounters": [{"status": "entered-in-error", "participant": "Practitioner/d"}]}),
	ties("child", {"related_persons": ["RelatedPerson/m"]}),
]

actors := ["Patient/self", "Practitioner/d", "PractitionerRole/r", "Organization/o", "RelatedPerson/m"]

seen(roles) := patients if {
	patients := participant.patients with input as {"caller": {"roles": roles, "actors": actors}, "participation": participation}
}

test_each_role_opens_its_own_patients if {
	seen(["Patient"]) == {"Patient/self"}
	seen(["Practitioner"]) == {"Patient/listed", "Patient/met"}
	seen(["RelatedPerson"]) == {"Patient/child"}
}

test_roles_add_up if seen(["Patient", "RelatedPerson"]) == {"Patient/self", "Patient/child"}

test_a_link_without_its_role_opens_nothing if seen(["Reader"]) == set()

test_administrators_and_data_scientists_are_exempt if {
	participant.exempt with input.caller.roles as ["Administrator"]
	participant.exempt with input.caller.roles as ["Reader", "DataScientist"]
	not participant.exempt with input.caller.roles as ["Reader", "Practitioner"]
}
