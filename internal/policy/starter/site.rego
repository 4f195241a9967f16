# This site's own rules. Saving this file changes a running gateway within two seconds.
# Run the tests with `consentgate policy test` and the name of this folder.
#
# Each rule is a set of reasons, and one reason is enough. Reasons go to the audit
# trail, so keep patient data out of them. `consentgate policy schema` describes input.
package consentgate.site

# deny_request refuses a whole request, with 403. It sees input.caller and input.request.
deny_request contains "no-system-history" if input.request.interaction == "history-system"

# deny withholds all of a patient's data. It sees input.caller, input.consents and input.now.
deny contains "no-marketing" if {
	"http://terminology.hl7.org/CodeSystem/v3-ActReason|HMARKT" in input.caller.purposes
}

# withhold cuts out one resource. It sees input.caller and input.resource, and runs
# for each resource, so it is the slow one. For example:
#
#   withhold contains "draft" if input.resource.status == "preliminary"
#
# override, set_aside and limit do more. See docs/policies.md and policies/examples.
