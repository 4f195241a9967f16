# A partner is limited to some resource types. partners/data.json lists them by the partner's
# name, which is its subject.
package consentgate.site

partner_types := data.partners[input.caller.subject].types

# Asking for another type gets a clear refusal.
deny_request contains "type-not-for-this-partner" if {
	types := partner_types
	input.request.type != ""
	not input.request.type in types
}

# Patients' data of other types is also cut out of includes, $everything and system searches.
limit contains {"reason": "type-not-for-this-partner", "unless": permits} if {
	types := partner_types
	permits := [{"type": "permit", "class": [{"system": "http://hl7.org/fhir/resource-types", "code": type}]} |
		some type in types
	]
}
