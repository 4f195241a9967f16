package search

import (
	"context"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/smart"
)

// narrow asks the server for the one Patient that a patient/ scope can find. Other
// types are only filtered: no parameter finds all that is a patient's, such as
// what names them by identifier, or is theirs through another resource.
func (w *walk) narrow(ctx context.Context, r *interaction.Request) error {
	scopes := w.Caller.Scopes
	if scopes == nil || r.Kind != interaction.SearchType || r.Type != "Patient" || r.Compartment != "" || w.criteria["_id"] != nil ||
		scopes.Reach(r.Type, smart.Search) != smart.OnePatient {
		return nil
	}
	patient, err := w.Judge.ScopePatient(ctx)
	if id, ok := strings.CutPrefix(patient, "Patient/"); ok {
		w.criteria.Set("_id", id)
	}
	return err
}

// personal reports whether the gateway must count for itself. Beside patient
// data, SMART scopes can hide any type that is searched, or chained through.
func (w *walk) personal() bool {
	scopes := w.Caller.Scopes
	if w.plan.personal() || scopes == nil || scopes.Reach(smart.AllTypes, smart.Search) == smart.Everyone {
		return w.plan.personal()
	}
	hidden := func(resourceType string) bool { return scopes.Reach(resourceType, smart.Search) != smart.Everyone }
	return len(w.links) > 0 || w.criteria["_list"] != nil || slices.ContainsFunc(w.searched(), hidden)
}

// inScope reports whether the caller may search all that a link looks at. It is
// for links through canonical URLs, whose causes the gateway does not fetch.
func (w *walk) inScope(l link) bool {
	types := l.others
	if strings.Contains(l.rest, ".") || strings.HasPrefix(l.rest, "_has") {
		types = []string{smart.AllTypes}
	}
	scopes := w.Caller.Scopes
	return scopes == nil || !slices.ContainsFunc(types, func(other string) bool { return scopes.Reach(other, smart.Search) == smart.Nobody })
}
