package smart

import (
	"slices"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
)

// searching are the operations that find resources. Any other reads one.
var searching = []string{"$everything", "$lastn", "$match", "$export", "$export-status", "$export-file"}

// Needs is the permission that an interaction takes.
func Needs(r *interaction.Request) Permission {
	switch r.Kind {
	case interaction.Create:
		return Create
	case interaction.Delete:
		return Delete
	case interaction.Read, interaction.VRead, interaction.HistoryInstance:
		return Read
	}
	switch {
	case r.Writes():
		return Update
	case r.Kind == interaction.Operation && !slices.Contains(searching, r.Operation):
		return Read
	}
	return Search
}

// Missing is the refusal for a token that lacks a permission, with at least this reach.
func Missing(reach Reach, resourceType string, p Permission) error {
	level := "patient/, user/ or system/"
	if reach == Everyone {
		level = "user/ or system/"
	}
	return fhir.Forbidden("scope-missing", "This needs a %s scope such as %s.%s. One with a constraint (?...) grants nothing.", level, resourceType, p)
}

// Require fails unless a permission holds whoever the patient is. Without scopes, it does.
func (s *Scopes) Require(resourceType string, p Permission) error {
	if s != nil && s.Reach(resourceType, p) != Everyone {
		return Missing(Everyone, resourceType, p)
	}
	return nil
}
