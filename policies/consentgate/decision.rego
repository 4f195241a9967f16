# METADATA
# title: The decision
# description: |
#   What one caller gets of one patient's data. Read on in this order:
#   consents (which count), provisions (what each says), applies (to whom),
#   grants and denials (what follows), residual (what is left for each resource).
#   A site takes part through extensions.
package consentgate

import data.consentgate.consents
import data.consentgate.denials
import data.consentgate.extensions
import data.consentgate.grants
import data.consentgate.purposes
import data.consentgate.residual

# METADATA
# description: The effect, a stable reason, the Consents that decided, and the ordered residual rules.
# entrypoint: true
decision := object.union(permit("site-override", set(), []), {"site_reasons": extensions.overrides}) if {
	count(extensions.overrides) > 0
	count(extensions.denies) == 0
} else := site_refusal if {
	count(extensions.overrides) > 0
} else := refusal("consent-not-understood", consents.not_understood) if {
	count(consents.not_understood) > 0
} else := refusal("consent-deny", denials.total) if {
	count(denials.total) > 0
} else := site_refusal if {
	count(extensions.denies) > 0
} else := refusal("outside-consent", grants.replacing_ids) if {
	count(grants.ungranted) > 0
	count(grants.replacing_ids) > 0
} else := refusal("implicit-deny", set()) if {
	count(grants.ungranted) > 0
} else := object.union(granted, {"reason": "site-set-aside", "site_reasons": set_aside_reasons}) if {
	count(consents.set_aside) > 0
} else := granted

refusal(reason, ids) := {"effect": "deny", "reason": reason, "consents": ids, "break_glass": false, "residual": []}

site_refusal := object.union(refusal("site-deny", set()), {"site_reasons": extensions.denies})

permit(reason, ids, rules) := object.union(
	{"effect": "permit", "reason": reason, "consents": ids, "break_glass": purposes.break_glass, "residual": rules},
	{"site_limits": sort(extensions.limits) | count(extensions.limits) > 0},
)

granted := permit(permit_reason, grants.deciding | denials.deciding, residual.rules)

permit_reason := "consent-permit" if {
	count(grants.deciding) > 0
} else := "implicit-permit"

set_aside_reasons contains reason if {
	some reasons in consents.set_aside
	some reason in reasons
}
