// Package smart reads SMART App Launch scopes, and says what they allow.
package smart

import (
	"regexp"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// Permission is a set of SMART v2's letters.
type Permission uint8

// The permissions, in the order of "cruds".
const (
	Create Permission = 1 << iota
	Read
	Update
	Delete
	Search

	Reading = Read | Search
	Writing = Create | Update | Delete
)

const letters = "cruds"

func (p Permission) String() string {
	var text []byte
	for i := range len(letters) {
		if p&(1<<i) != 0 {
			text = append(text, letters[i])
		}
	}
	return string(text)
}

// Reach is whose data a permission extends to.
type Reach int

// From the narrowest to the widest.
const (
	Nobody Reach = iota
	OnePatient
	Everyone // as far as Consents and the site's rules go
)

// AllTypes stands for every resource type.
const AllTypes = "*"

// Scopes is what a token's scopes add up to. It never changes once parsed.
type Scopes struct {
	// Patient is the launch context: an id, a reference or a URL, or "".
	Patient string
	// ForPatient is whether any scope, enforceable or not, begins with patient/.
	ForPatient bool

	patient, wide map[string]Permission // by type
}

// Entra ID allows no slash and no star in a scope's name, so sites write
// patient.all.read there. Other issuers escape the slash.
var (
	spelling = strings.NewReplacer("%2f", "/", "%2F", "/", "%2a", "*", "%2A", "*")
	slashed  = regexp.MustCompile(`^(.*/)?((?i:patient|user|system))/([^./]*)\.(.*)$`)
	dotted   = regexp.MustCompile(`^(.*/)?(patient|user|system)\.([^./]*)\.([^/]*)$`)
	v2       = regexp.MustCompile(`^c?r?u?d?s?$`)
	v1       = map[string]Permission{"read": Reading, "write": Writing, "*": Reading | Writing, "all": Reading | Writing}
)

// Parse returns nil if none of the words is a scope for FHIR resources. One that
// cannot be enforced counts as such, and grants nothing. A scope may begin with
// one of the audiences.
func Parse(words, audiences []string) *Scopes {
	var s *Scopes
	for _, word := range words {
		word, _, constrained := strings.Cut(spelling.Replace(word), "?")
		parts := slashed.FindStringSubmatch(word)
		if parts == nil {
			parts = dotted.FindStringSubmatch(word)
		}
		if parts == nil {
			continue
		}
		if s == nil {
			s = &Scopes{patient: map[string]Permission{}, wide: map[string]Permission{}}
		}
		prefix, level, resourceType := parts[1], parts[2], parts[3]
		s.ForPatient = s.ForPatient || strings.EqualFold(level, "patient")
		if resourceType == "all" {
			resourceType = AllTypes
		}
		switch {
		case constrained, !ours(prefix, audiences), resourceType != AllTypes && !r4.IsType(resourceType):
		case level == "patient":
			s.patient[resourceType] |= permissionOf(parts[4])
		case level == "user" || level == "system":
			s.wide[resourceType] |= permissionOf(parts[4])
		}
	}
	return s
}

func ours(prefix string, audiences []string) bool {
	return prefix == "" || strings.EqualFold(prefix, "http://smarthealthit.org/fhir/scopes/") ||
		slices.ContainsFunc(audiences, func(audience string) bool { return strings.TrimSuffix(audience, "/")+"/" == prefix })
}

func permissionOf(suffix string) (p Permission) {
	if !v2.MatchString(suffix) {
		return v1[suffix]
	}
	for _, letter := range suffix {
		p |= 1 << strings.IndexRune(letters, letter)
	}
	return p
}

// Reach is how far all of p holds for a type. For AllTypes, only wildcards count.
func (s *Scopes) Reach(resourceType string, p Permission) Reach {
	wide := s.wide[resourceType] | s.wide[AllTypes]
	switch {
	case wide&p == p:
		return Everyone
	case (wide|s.patient[resourceType]|s.patient[AllTypes])&p == p:
		return OnePatient
	}
	return Nobody
}

// Widest is how far any of p holds for a type, or with "" for any type.
func (s *Scopes) Widest(resourceType string, p Permission) Reach {
	grants := func(byType map[string]Permission) bool {
		for name, granted := range byType {
			if granted&p != 0 && (resourceType == "" || name == resourceType || name == AllTypes) {
				return true
			}
		}
		return false
	}
	switch {
	case grants(s.wide):
		return Everyone
	case grants(s.patient):
		return OnePatient
	}
	return Nobody
}
