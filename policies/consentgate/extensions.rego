# METADATA
# title: What a site adds
# description: The site's rules that take part in a decision. Each is empty unless the site defines it.
package consentgate.extensions

# METADATA
# description: Reasons to release nothing of this patient. They win over everything else.
denies contains reason if some reason in data.consentgate.site.deny

# METADATA
# description: Reasons to release this patient's data, whatever the Consents and the implicit policy say.
overrides contains reason if {
	some reason in data.consentgate.site.override
	is_reason(reason)
}

# METADATA
# description: The Consents to decide without, each as a `consent` (its id) and a `reason`.
set_asides contains entry if {
	some entry in data.consentgate.site.set_aside
	is_reason(entry.reason)
}

# METADATA
# description: Data to keep out of any permit, each as a `reason` and the conditions of a residual rule.
limits contains limit if some limit in data.consentgate.site.limit

# A reason that is taken from a claim may be null or blank, and must then release nothing.
is_reason(reason) if {
	is_string(reason)
	trim_space(reason) != ""
}
