// Package attribute answers whose data a resource is, from the resource alone.
package attribute

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/scan"
)

// Owners is what a resource says about whose it is. Its strings may alias the resource.
type Owners struct {
	// Patients are the keys of the patients that it is or refers to.
	Patients []string
	// Maybe are identifiers that count if the index knows them as a patient's.
	Maybe []string
	// Follows are the resources whose fate it shares.
	Follows []Followed
	// Impersonal is true if it needs no patient in order to be released.
	Impersonal bool
	// Stranger is true if its subject is a patient who cannot be looked up, so
	// that following other references cannot attribute it.
	Stranger bool
	// Unreadable is true if it refers to a local patient in a way that cannot
	// be turned into a key.
	Unreadable bool
}

// Followed is a local resource that could be a patient's.
type Followed struct {
	Reference string // Type/id, with a version or not, or Type?identifier=system|value
	// Required is true if the follower cannot be attributed without it.
	Required bool
}

// Of reads a resource, with all that is inside it.
func Of(r scan.Resource, bases fhir.Bases) Owners {
	var o Owners
	o.Read(r, bases)
	return o
}

// Read is Of, into empty Owners whose slices may have room.
func (o *Owners) Read(r scan.Resource, bases fhir.Bases) {
	o.direct(r, bases)
	switch kind := r.Type(); {
	case Container(kind):
		o.parts(r, bases)
	case kind == "OperationOutcome":
		o.Impersonal = true
		fhir.Strings(r.JSON(), o.mentioned)
	case impersonal[kind]:
		o.Impersonal = true
	case len(o.Patients) == 0 || kind == "Provenance" || kind == "AuditEvent":
		o.follow(r, bases)
	}
}

// Container reports whether a type is only as personal as what it holds.
func Container(resourceType string) bool {
	return resourceType == "Bundle" || resourceType == "Parameters"
}

func add(keys *[]string, key string) {
	// Only recent keys are compared: a repeat costs little, a long Group would cost much.
	if !slices.Contains((*keys)[max(len(*keys)-8, 0):], key) {
		*keys = append(*keys, key)
	}
}

// direct finds the patients that the resource is, holds or refers to.
func (o *Owners) direct(r scan.Resource, bases fhir.Bases) {
	if isPatient := r.Type() == "Patient"; isPatient && r.ID() != "" {
		add(&o.Patients, r.Key())
	} else if isPatient {
		o.embedded(r)
	}
	for inner := range r.Inner {
		if inner.Type() == "Patient" {
			o.embedded(inner)
		}
	}
	for ref := range r.References {
		o.reference(ref, bases)
	}
}

// embedded takes in a copy of a Patient, whose id may or may not be the server's.
func (o *Owners) embedded(patient scan.Resource) {
	if !patient.Contained() && patient.ID() != "" {
		add(&o.Patients, patient.Key())
	}
	for _, key := range fhir.IdentifierKeys(patient.JSON()) {
		o.identifier(key, true)
	}
}

// An identifier without a system could be anyone's, so it attributes nothing.
func (o *Owners) identifier(key string, isPatient bool) {
	if isPatient && key[0] != '|' {
		add(&o.Patients, key)
	} else {
		add(&o.Maybe, key)
	}
}

func (o *Owners) reference(ref scan.Reference, bases fhir.Bases) {
	text, kind, resolved := ref.Text(), "", false
	if id, ok := strings.CutPrefix(text, "Patient/"); ok && fhir.ValidID(id) {
		add(&o.Patients, text)
		kind, resolved = "Patient", true
	} else if strings.Contains(text, "Patient") || strings.Contains(text, "%") {
		kind, resolved = o.literal(text, ref.Element(), bases)
	} else if fhir.ValidID(text) && (patientElements[ref.Element()] || ref.Type() == "Patient") {
		add(&o.Maybe, "Patient/"+text)
	}
	if !ref.HasIdentifier() {
		return
	}
	if kind == "" {
		kind = typeOf(ref.Type(), text)
	}
	if key := fhir.IdentifierKey(ref.Identifier()); key != "" && (kind == "" || kind == "Patient") {
		o.identifier(key, !resolved && (kind == "Patient" || patientElements[ref.Element()]))
	}
}

// literal takes in a reference that is not the plain Patient/id.
func (o *Owners) literal(text, element string, bases fhir.Bases) (kind string, resolved bool) {
	ref, ok := fhir.ParseReference(text)
	if !ok || ref.Type != "Patient" {
		return ref.Type, false
	}
	switch key, byIdentifier := ref.IdentifierKey(); {
	case byIdentifier:
		o.identifier(key, true)
	case !bases.Local(ref.Base):
		o.Stranger = o.Stranger || patientElements[element]
		return ref.Type, false
	case ref.ID != "":
		add(&o.Patients, ref.Key())
	default:
		o.Unreadable = true
	}
	return ref.Type, true
}

// typeOf is the type that a Reference points at, or "" if it does not say.
func typeOf(declared, text string) string {
	if ref, ok := fhir.ParseReference(text); ok {
		return ref.Type
	}
	if kind := declared[strings.LastIndexByte(declared, '/')+1:]; r4.IsType(kind) {
		return kind
	}
	return ""
}

// followable is how to fetch a reference's target, or "" if there is no way or no need.
func followable(text, declared string, identifier gjson.Result, bases fhir.Bases) string {
	kind := typeOf(declared, text)
	if kind == "" || kind == "Patient" || impersonal[kind] {
		return ""
	}
	ref, ok := fhir.ParseReference(text)
	key, _ := ref.IdentifierKey()
	if ok && ref.ID != "" && bases.Local(ref.Base) {
		return ref.Path()
	} else if key == "" {
		key = fhir.IdentifierKey(identifier)
	}
	if key == "" {
		return ""
	}
	return kind + "?identifier=" + key
}

// follow finds what a resource is about, when that is not plainly a patient.
func (o *Owners) follow(r scan.Resource, bases fhir.Bases) {
	kind, resource := r.Type(), r.JSON()
	var about []gjson.Result
	for _, path := range aboutPaths[kind] {
		fhir.Walk(resource, path, func(ref gjson.Result) { about = append(about, ref) })
	}
	fhir.Walk(resource, "subject", func(ref gjson.Result) {
		if typeOf(ref.Get("type").Str, ref.Get("reference").Str) == "Group" {
			about = append(about, ref)
		}
	})

	var required []Followed
	o.Impersonal = len(about) > 0 && len(o.Patients) == 0
	for _, ref := range about {
		text, declared := ref.Get("reference").Str, ref.Get("type").Str
		if target := followable(text, declared, ref.Get("identifier"), bases); target != "" {
			required = append(required, Followed{target, true})
		} else if kind := typeOf(declared, text); kind == "Patient" && len(o.Patients) > 0 {
			return // it names its patient
		} else if !impersonal[kind] {
			o.Impersonal = false
		}
	}
	o.Follows = required
	if len(o.Patients) > 0 {
		return
	}
	if kind == "Group" && len(about) == 0 {
		members := resource.Get("type").Str
		o.Impersonal = resource.Get("actual").Type == gjson.False || members != "person" && members != "animal" && members != ""
	}
	for ref := range r.References {
		if target := followable(ref.Text(), ref.Type(), ref.Identifier(), bases); target != "" {
			o.Follows = append(o.Follows, Followed{Reference: target})
		}
	}
}

// parts reads a Bundle or Parameters. A part with no patient of its own belongs
// to the patients of the whole, and to what it points at outside.
func (o *Owners) parts(whole scan.Resource, bases fhir.Bases) {
	inside := map[string]bool{}
	for part := range whole.Inner {
		inside[part.Key()] = !part.Contained() || inside[part.Key()]
	}
	o.Impersonal = true
	for part := range whole.Inner {
		if part.Contained() || Container(part.Type()) {
			continue
		}
		own := Of(part, bases)
		o.Impersonal = o.Impersonal && own.Impersonal
		if part.Type() == "OperationOutcome" {
			o.Patients = append(o.Patients, own.Patients...)
		}
		for _, followed := range own.Follows {
			if !inside[followed.Reference] {
				followed.Required = followed.Required && len(o.Patients) == 0
				o.Follows = append(o.Follows, followed)
			}
		}
	}
	// A stored request or response names resources in its URLs.
	for _, path := range []string{"entry.request.url", "entry.response.location"} {
		fhir.Walk(whole.JSON(), path, func(text gjson.Result) { o.mentioned(text.Str) })
	}
	if whole.Type() == "Parameters" && len(o.Patients) == 0 {
		for ref := range whole.References {
			if target := followable(ref.Text(), ref.Type(), ref.Identifier(), bases); target != "" && !inside[target] {
				o.Follows = append(o.Follows, Followed{Reference: target})
			}
		}
	}
}

var mention = regexp.MustCompile(`([A-Z][A-Za-z]+)(?:/|%2[Ff])([A-Za-z0-9.-]*[A-Za-z0-9])`)

// mentioned takes in the resources that a text speaks of.
func (o *Owners) mentioned(text string) {
	for _, match := range mention.FindAllStringSubmatch(text, -1) {
		if kind, key := match[1], match[1]+"/"+match[2]; kind == "Patient" {
			add(&o.Patients, key)
		} else if r4.IsType(kind) && !impersonal[kind] {
			o.Follows = append(o.Follows, Followed{Reference: key})
		}
	}
}

// Binaries are the keys of the local Binaries that a DocumentReference points to.
func Binaries(document scan.Resource, bases fhir.Bases) []string {
	var keys []string
	if document.Type() == "DocumentReference" {
		fhir.Walk(document.JSON(), "content.attachment.url", func(text gjson.Result) {
			if ref, ok := bases.Resolve(text.Str); ok && ref.Type == "Binary" {
				keys = append(keys, ref.Key())
			}
		})
	}
	return keys
}
