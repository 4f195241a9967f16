// Package terms reduces a Consent to what decisions need, for the index, and
// turns that into the input of the policies. It checks form only: what a
// Consent means is in the Rego.
package terms

import "strings"

// Limits on one Consent. One that passes them is not understood.
const (
	MaxDepth      = 32
	MaxProvisions = 500
	MaxValues     = 5000
)

// Code systems that Consents use.
const (
	ActCode         = hl7 + "v3-ActCode"
	ActReason       = hl7 + "v3-ActReason"
	Confidentiality = hl7 + "v3-Confidentiality"
	ResourceTypes   = "http://hl7.org/fhir/resource-types"

	hl7          = "http://terminology.hl7.org/CodeSystem/"
	hl7Page      = "https://terminology.hl7.org/CodeSystem/" // as copied from a browser
	scopeSystem  = hl7 + "consentscope"
	actionSystem = hl7 + "consentaction"
)

// stored is the form in the index. Codings are system|code.
type stored struct {
	Category   []string         `json:"category,omitempty"`
	PolicyRule []string         `json:"policyRule,omitempty"`
	Provision  *storedProvision `json:"provision,omitempty"`
	// Problem is the path of an element that was not understood.
	Problem string `json:"problem,omitempty"`
}

type storedProvision struct {
	Type          string            `json:"type,omitempty"`
	Period        *[2]string        `json:"period,omitempty"`
	Actor         []storedActor     `json:"actor,omitempty"`
	Action        []string          `json:"action,omitempty"`
	SecurityLabel []string          `json:"securityLabel,omitempty"`
	Purpose       []string          `json:"purpose,omitempty"`
	Class         []string          `json:"class,omitempty"`
	Code          []string          `json:"code,omitempty"`
	DataPeriod    *[2]string        `json:"dataPeriod,omitempty"`
	Data          []storedData      `json:"data,omitempty"`
	Provision     []storedProvision `json:"provision,omitempty"`
}

type storedActor struct {
	Role      []string `json:"role,omitempty"`
	Reference string   `json:"reference"`
}

type storedData struct {
	Meaning   string `json:"meaning"`
	Reference string `json:"reference"`
}

// NamesActor reports whether any provision of these terms has an actor.
func NamesActor(terms string) bool { return strings.Contains(terms, `"actor":`) }

// System is the R4 name of a code system that also goes by an OID or another URL.
func System(system string) string {
	switch system {
	case "urn:oid:2.16.840.1.113883.5.4", "2.16.840.1.113883.5.4", "http://hl7.org/fhir/v3/ActCode", hl7Page + "v3-ActCode":
		return ActCode
	case "urn:oid:2.16.840.1.113883.5.8", "2.16.840.1.113883.5.8", "http://hl7.org/fhir/v3/ActReason", hl7Page + "v3-ActReason":
		return ActReason
	case "urn:oid:2.16.840.1.113883.5.25", "2.16.840.1.113883.5.25", "http://hl7.org/fhir/v3/Confidentiality", hl7Page + "v3-Confidentiality":
		return Confidentiality
	case "urn:oid:2.16.840.1.113883.6.96":
		return "http://snomed.info/sct"
	case "urn:oid:2.16.840.1.113883.6.1":
		return "http://loinc.org"
	case "urn:oid:2.16.840.1.113883.6.88":
		return "http://www.nlm.nih.gov/research/umls/rxnorm"
	case "urn:oid:2.16.840.1.113883.6.90":
		return "http://hl7.org/fhir/sid/icd-10-cm"
	}
	return system
}

// Level ranks a confidentiality code, from 1 for U to 6 for V. It is 0 for any other.
func Level(code string) int {
	if len(code) != 1 {
		return 0
	}
	return strings.Index("ULMNRV", code) + 1
}
