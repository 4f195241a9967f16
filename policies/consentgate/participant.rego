# METADATA
# title: The participant filter
# description: |
#   Whose data a caller sees when participant_filter is on. Consents still apply
#   to all of it, so these rules can only narrow what is released.
package consentgate.participant

# METADATA
# description: Whether the filter leaves the caller alone.
default exempt := false

exempt if {
	some role in input.caller.roles
	role in {"Administrator", "DataScientist"}
}

# METADATA
# description: The Patients, of those in input.participation, whose data the caller may see.
patients contains ties.patient if {
	"Patient" in input.caller.roles
	some ties in input.participation
	ties.patient in input.caller.actors
}

patients contains ties.patient if {
	"Practitioner" in input.caller.roles
	some ties in input.participation
	some name in ties.general_practitioners
	name in practitioners
}

patients contains ties.patient if {
	"Practitioner" in input.caller.roles
	some ties in input.participation
	some encounter in ties.encounters
	encounter.participant in practitioners
	not encounter.status in {"cancelled", "entered-in-error"}
}

patients contains ties.patient if {
	"RelatedPerson" in input.caller.roles
	some ties in input.participation
	some name in ties.related_persons
	name in input.caller.actors
}

# The caller's Practitioner and PractitionerRoles. Their Organization does not count.
practitioners contains actor if {
	some actor in input.caller.actors
	startswith(actor, "Practitioner")
}
