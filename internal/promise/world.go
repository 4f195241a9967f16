// Package promise is test support for "withheld means absent". It generates
// patients, data, Consents, callers and requests, and knows by construction,
// without any of the gateway's code, what each caller may have.
package promise

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// Resource is one generated resource, with the truth about it.
type Resource struct {
	Key string
	// Versions are its states, the oldest first.
	Versions []string
	Deleted  bool

	owners     []int // the patients whose it is
	restricted bool
	follows    []*Resource
	nobodys    bool // it could be a patient's, and names none
}

// wish is what a patient's Consent says.
type wish int

const (
	noConsent wish = iota
	optOut
	optOutByIdentifier
	expiredOptOut
	notTheClinic
	nothingRestricted
	treatmentOnly
	wishes
)

// Caller is someone who asks.
type Caller struct {
	AtTheClinic bool
	Purpose     string

	limits limits
}

// Claims are the caller's token.
func (w *World) Claims(c Caller) map[string]any {
	user := w.id("doc", 1)
	if c.AtTheClinic {
		user = w.id("doc", 0)
	}
	purpose := map[string]string{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": c.Purpose}
	claims := map[string]any{
		"roles": []string{"Reader"}, "fhirUser": "Practitioner/" + user,
		"extensions": map[string]any{"ihe_iua": map[string]any{"purpose_of_use": []any{purpose}}},
	}
	maps.Copy(claims, c.limits.claims)
	return claims
}

// World is a FHIR server's content.
type World struct {
	// Tag is on every resource, and in every id, so that a World can share a server.
	Tag       string
	Resources []*Resource
	Caller    Caller

	rand   *rand.Rand
	wishes []wish
	cares  map[[2]int]bool // whether a practitioner has a patient
	// strict keeps released resources from pointing at withheld ones, and leaves
	// out deletions, for servers with referential integrity.
	strict bool
}

// New generates a World. The same seed gives the same one.
func New(seed uint64, strict bool) *World {
	w := &World{Tag: fmt.Sprint("w", seed), rand: rand.New(rand.NewPCG(seed, 1)), strict: strict, cares: map[[2]int]bool{}}
	w.Caller = Caller{AtTheClinic: w.chance(2), Purpose: pick(w, "TREAT", "TREAT", "HPAYMT")}
	for i := range 4 {
		w.add("Organization", "org", i, nil, `"name":"Clinic %d"`, i)
	}
	for i := range 8 {
		w.add("Practitioner", "doc", i, nil, `"name":[{"family":"Doc%d"}]`, i)
	}
	w.add("PractitionerRole", "role", 0, nil, `"practitioner":%s,"organization":%s`, w.ref("Practitioner", "doc", 0), w.ref("Organization", "org", 0))
	w.wishes = []wish{optOut, noConsent, nothingRestricted}
	for range 2 + w.rand.IntN(5) {
		w.wishes = append(w.wishes, wish(w.rand.IntN(int(wishes))))
	}
	w.rand.Shuffle(len(w.wishes), func(i, j int) { w.wishes[i], w.wishes[j] = w.wishes[j], w.wishes[i] })
	for p := range w.wishes {
		w.add("Patient", "pat", p, []int{p}, `"identifier":[{"system":"urn:mrn","value":%q}],"name":[{"family":%q}],"gender":%q,"birthDate":"1970-01-01","managingOrganization":%s,"generalPractitioner":[%s]`,
			w.id("mrn", p), pick(w, "Ash", "Birch"), pick(w, "male", "female"), w.ref("Organization", "org", w.rand.IntN(4)), w.ref("Practitioner", "doc", p%3))
		w.cares[[2]int{p % 3, p}] = true
		w.encounter(p, p)
	}
	for i := range 60 + w.rand.IntN(60) {
		w.clinical(100+i, w.rand.IntN(len(w.wishes)))
	}
	for p, wish := range w.wishes {
		w.consent(p, wish)
	}
	return w
}

// Released reports whether the World's caller may have a resource.
func (w *World) Released(r *Resource) bool {
	resourceType, _, _ := strings.Cut(r.Key, "/")
	return !w.Caller.Hidden(resourceType) && w.patientsAllow(r)
}

func (w *World) patientsAllow(r *Resource) bool {
	for _, p := range r.owners {
		if theirs := w.Caller.limits.patients; theirs != nil && !theirs(p) {
			return false
		}
		switch w.wishes[p] {
		case optOut, optOutByIdentifier:
			return false
		case notTheClinic:
			if w.Caller.AtTheClinic {
				return false
			}
		case nothingRestricted:
			if r.restricted {
				return false
			}
		case treatmentOnly:
			if w.Caller.Purpose != "TREAT" {
				return false
			}
		}
	}
	return !r.nobodys && !slices.ContainsFunc(r.follows, func(other *Resource) bool { return !w.patientsAllow(other) })
}

func pick[T any](w *World, options ...T) T { return options[w.rand.IntN(len(options))] }

func (w *World) chance(oneIn int) bool { return w.rand.IntN(oneIn) == 0 }

func (w *World) id(kind string, n int) string { return fmt.Sprintf("%s-%s%d", w.Tag, kind, n) }

func (w *World) ref(resourceType, kind string, n int) string {
	return reference(resourceType + "/" + w.id(kind, n))
}

func reference(key string) string { return `{"reference":"` + key + `"}` }

func (w *World) add(resourceType, kind string, n int, owners []int, format string, args ...any) *Resource {
	r := &Resource{Key: resourceType + "/" + w.id(kind, n), owners: owners}
	r.restricted = slices.Contains([]string{"Observation", "Encounter", "List"}, resourceType) && len(owners) > 0 && w.chance(4)
	security := ""
	if r.restricted {
		security = `,"security":[{"system":"http://terminology.hl7.org/CodeSystem/v3-Confidentiality","code":"R"}]`
	}
	r.Versions = []string{fmt.Sprintf(`{"resourceType":%q,"id":%q,"meta":{"tag":[{"system":"urn:world","code":%q}]%s},%s}`,
		resourceType, w.id(kind, n), w.Tag, security, fmt.Sprintf(format, args...))}
	w.Resources = append(w.Resources, r)
	return r
}

// patient refers to a patient in one of the ways that real data does.
func (w *World) patient(p int) string {
	switch w.rand.IntN(12) {
	case 0:
		return fmt.Sprintf(`{"identifier":{"system":"urn:mrn","value":%q}}`, w.id("mrn", p))
	case 1:
		if !w.strict {
			return reference("Patient/" + w.id("pat", p) + "/_history/1")
		}
	}
	return w.ref("Patient", "pat", p)
}

// earlier picks a resource of a type, and of a patient unless p is negative.
func (w *World) earlier(resourceType string, p int) *Resource {
	var found []*Resource
	for _, r := range w.Resources {
		if strings.HasPrefix(r.Key, resourceType+"/") && !r.Deleted && (p < 0 || slices.Equal(r.owners, []int{p})) && (!w.strict || w.Released(r)) {
			found = append(found, r)
		}
	}
	if len(found) == 0 {
		return nil
	}
	return pick(w, found...)
}

func (w *World) encounter(n, p int) {
	status, doc := pick(w, "finished", "planned"), w.rand.IntN(8)
	w.cares[[2]int{doc, p}] = true
	w.add("Encounter", "enc", n, []int{p}, `"status":%q,"class":{"code":"AMB"},"subject":%s,"participant":[{"individual":%s}],"serviceProvider":%s`,
		status, w.ref("Patient", "pat", p), w.ref("Practitioner", "doc", doc), w.ref("Organization", "org", w.rand.IntN(4)))
}

func (w *World) clinical(n, p int) {
	encounter, observation := w.earlier("Encounter", p), w.earlier("Observation", p)
	core := fmt.Sprintf(`"status":"final","code":{"coding":[{"system":"urn:code","code":%q}]},"effectiveDateTime":"%d-01-01","valueString":"v%d"`,
		pick(w, "a", "b", "c"), 1700+(n*37)%300, n)
	switch kind := w.rand.IntN(20); {
	case kind == 0:
		w.encounter(n, p)
	case kind == 1:
		w.add("Device", "dev", n, []int{p}, `"patient":%s`, w.patient(p))
	case kind == 2:
		w.add("Device", "dev", n, nil, `"status":"active"`).nobodys = true
	case kind == 3 && observation != nil:
		w.add("Provenance", "prov", n, nil, `"target":[%s],"recorded":"2020-01-01T00:00:00Z","agent":[{"who":%s}]`,
			reference(observation.Key), w.ref("Practitioner", "doc", w.rand.IntN(8))).follows = []*Resource{observation}
	case kind == 4 && encounter != nil:
		w.add("Observation", "obs", n, nil, `%s,"encounter":%s`, core, reference(encounter.Key)).follows = []*Resource{encounter}
	case kind == 5 && observation != nil:
		w.add("List", "list", n, []int{p}, `"status":"current","mode":"working","subject":%s,"entry":[{"item":%s}]`, w.patient(p), reference(observation.Key))
	default:
		owners, more := []int{p}, ""
		if encounter != nil && w.chance(2) {
			more += `,"encounter":` + reference(encounter.Key)
		}
		if observation != nil && w.chance(3) {
			more += `,"hasMember":[` + reference(observation.Key) + `]`
		}
		if other := w.rand.IntN(len(w.wishes)); w.chance(8) {
			owners = append(owners, other)
			more += `,"extension":[{"url":"urn:donor","valueReference":` + w.patient(other) + `}]`
		}
		r := w.add("Observation", "obs", n, owners, `%s,"subject":%s,"performer":[%s]%s`, core, w.patient(p), w.ref("Practitioner", "doc", w.rand.IntN(8)), more)
		if w.chance(8) {
			r.Versions = append(r.Versions, strings.Replace(r.Versions[0], `"final"`, `"amended"`, 1))
		}
		r.Deleted = !w.strict && w.chance(12)
	}
}

func (w *World) consent(p int, wish wish) {
	patient, provision := w.ref("Patient", "pat", p), `{"type":"deny"}`
	switch wish {
	case noConsent:
		return
	case optOutByIdentifier:
		patient = fmt.Sprintf(`{"identifier":{"system":"urn:mrn","value":%q}}`, w.id("mrn", p))
	case expiredOptOut:
		provision = `{"type":"deny","period":{"end":"2001"}}`
	case notTheClinic:
		provision = `{"type":"deny","actor":[{"role":{"text":"recipient"},"reference":` + w.ref("Organization", "org", 0) + `}]}`
	case nothingRestricted:
		provision = `{"type":"deny","securityLabel":[{"system":"http://terminology.hl7.org/CodeSystem/v3-Confidentiality","code":"R"}]}`
	case treatmentOnly:
		provision = `{"type":"permit","purpose":[{"system":"http://terminology.hl7.org/CodeSystem/v3-ActReason","code":"TREAT"}]}`
	}
	w.add("Consent", "consent", p, []int{p}, `"status":"active","scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},`+
		`"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],"patient":%s,"policy":[{"uri":"urn:policy"}],"provision":%s`, patient, provision)
}
