package promise

import (
	"slices"
	"strings"
)

// limits narrow what a caller gets, beside the Consents.
type limits struct {
	claims   map[string]any
	patients func(int) bool // nil for all
	hidden   []string       // types
}

// Limit is one way to narrow a caller.
type Limit string

// The last three need the participant filter.
const (
	PatientScope    Limit = "patient scope"
	TypeScopes      Limit = "type scopes"
	AsPatient       Limit = "patient"
	AsPractitioner  Limit = "practitioner"
	AsRelatedPerson Limit = "related person"
)

// Narrow limits the World's caller.
func (w *World) Narrow(how Limit) {
	own := slices.Index(w.wishes, pick(w, noConsent, nothingRestricted))
	l := limits{patients: func(p int) bool { return p == own }}
	switch how {
	case PatientScope:
		l.claims = map[string]any{"scope": pick(w, "patient/*.rs", "patient/*.read"), "patient": w.id("pat", own)}
	case TypeScopes:
		types := []string{"Patient", "Encounter", "Practitioner", "Organization", "Provenance", "Device", "List", "Consent"}
		w.rand.Shuffle(len(types), func(i, j int) { types[i], types[j] = types[j], types[i] })
		scopes := "user/" + strings.Join(append(types[4:], "Observation", "PractitionerRole"), ".rs user/") + ".rs"
		l = limits{claims: map[string]any{"scope": scopes}, hidden: types[:4]}
	case AsPatient:
		w.Caller.AtTheClinic = false
		l.claims = map[string]any{"roles": []string{"Reader", "Patient"}, "fhirUser": "Patient/" + w.id("pat", own)}
	case AsRelatedPerson:
		w.Caller.AtTheClinic = false
		relative := w.add("RelatedPerson", "kin", 0, []int{own}, `"patient":%s`, w.patient(own))
		l.claims = map[string]any{"roles": []string{"Reader", "RelatedPerson"}, "fhirUser": relative.Key}
	case AsPractitioner:
		doc := 1
		if w.Caller.AtTheClinic {
			doc = 0
		}
		l = limits{claims: map[string]any{"roles": []string{"Reader", "Practitioner"}}, patients: func(p int) bool { return w.cares[[2]int{doc, p}] }}
	}
	w.Caller.limits = l
}

// Hidden reports whether the caller's scopes leave a type out.
func (c Caller) Hidden(resourceType string) bool {
	return slices.Contains(c.limits.hidden, resourceType)
}

// Unlimited is the same caller, before Narrow.
func (c Caller) Unlimited() Caller { return Caller{AtTheClinic: c.AtTheClinic, Purpose: c.Purpose} }
