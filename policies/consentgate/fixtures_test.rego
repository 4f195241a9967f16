# METADATA
# description: Builds input as the gateway does, for the other tests.
package consentgate.fixtures_test

purpose(code) := {"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": code}

token(code) := concat("|", [purpose(code).system, code])

level(code) := {"system": "http://terminology.hl7.org/CodeSystem/v3-Confidentiality", "code": code}

actor(name) := {"reference": {"reference": name}}

# The first provision is the root, and the others give their paths.
consent(id, provisions) := {
	"id": id,
	"named": true,
	"provision": provisions[0],
	"provisions": [object.union({"path": []}, p) | some p in provisions],
}

request(implicit, purposes, consents) := {
	"caller": {"actors": ["Practitioner/a"], "purposes": [token(code) | some code in purposes]},
	"consents": consents,
	"now": 1000,
	"settings": {"implicit_policy": implicit, "consent_categories": [], "purposes": {}},
}

opt_out := consent("out", [{"type": "deny"}])

normal_only := consent("normal", [{"type": "permit", "purpose": [purpose("TREAT")], "securityLabel": [level("N")]}])

permit_normal := {"type": "permit", "securityLabel": [level("N")]}

forbid_restricted := {"type": "forbid", "securityLabel": [level("R")]}
