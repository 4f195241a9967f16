package search

import (
	"slices"

	"github.com/consentgate/consentgate/internal/smart"
)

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
