package search

import (
	"context"
	"slices"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/interaction"
)

// Everything answers $everything. What only withheld resources refer to, such as
// the clinic of a withheld visit, goes with them.
func (s *Searcher) Everything(ctx context.Context, e *exchange.Exchange, r *interaction.Request, from *Cursor) (*exchange.Answer, error) {
	w, err := s.asGet(e, r)
	if err != nil {
		return nil, err
	}
	if e.EverythingLimit > 0 && r.Type == "Patient" && r.ID != "" {
		return w.compose(ctx, r, from)
	}
	w.types = nil
	if w.size < 0 {
		w.size = largestPage
	}
	whole, err := w.whole(ctx)
	if err != nil {
		return nil, err
	}
	// With _type or _since, the withheld resources that brought an entry in may not be listed.
	unlisted := false
	if w.criteria["_type"] != nil || w.criteria["_since"] != nil {
		all := false
		if r.Type == "Patient" && r.ID != "" {
			if all, _, err = e.Judge.Extent(ctx, r.Key()); err != nil {
				return nil, err
			}
		}
		unlisted = !all
	}
	if whole.cut || unlisted {
		hideBroughtIn(whole.matches, unlisted, r, e.Bases)
	}
	return w.paged(ctx, r, from, whole)
}

// hideBroughtIn hides what withheld entries may have brought in, unless released
// ones plainly did too. Servers differ in how far they follow references, so
// beyond the first step only impersonal resources vouch for others.
func hideBroughtIn(entries []*item, unlisted bool, r *interaction.Request, bases fhir.Bases) {
	var withheld, outside []*item
	for _, it := range entries {
		if !it.shown {
			withheld = append(withheld, it)
		} else if !inCompartment(it, r, bases) {
			outside = append(outside, it)
		}
	}
	suspects := reach(anyReference, withheld, outside, bases)
	if unlisted {
		suspects = append(suspects, slices.DeleteFunc(slices.Clone(outside), func(it *item) bool { return len(it.verdict.Patients) > 0 })...)
	}
	for _, it := range suspects {
		it.shown = false
	}
	vouching := slices.DeleteFunc(slices.Clone(entries), func(it *item) bool { return !it.shown })
	// An entry from outside the compartment, that another brought in, brings in nothing itself.
	brought := reach([]include{{}}, slices.DeleteFunc(slices.Clone(vouching), func(it *item) bool { return slices.Contains(outside, it) }), outside, bases)
	vouching = slices.DeleteFunc(vouching, func(it *item) bool { return len(it.verdict.Patients) > 0 && slices.Contains(brought, it) })
	for len(vouching) > 0 {
		cleared := reach([]include{{}}, vouching, suspects, bases)
		for _, it := range cleared {
			it.shown = true
		}
		suspects = slices.DeleteFunc(suspects, func(it *item) bool { return it.shown })
		vouching = slices.DeleteFunc(cleared, func(it *item) bool { return len(it.verdict.Patients) > 0 })
	}
}

func inCompartment(it *item, r *interaction.Request, bases fhir.Bases) bool {
	if r.ID == "" || r.Type == "Group" {
		return len(it.verdict.Patients) > 0
	}
	params := r4.CompartmentParams(r.Type, it.resource.Type())
	if r.Type == "EpisodeOfCare" {
		params = []string{""} // it has no compartment, so any reference counts
	}
	return it.resource.Key() == r.Key() || slices.ContainsFunc(params, func(param string) bool {
		return slices.Contains(include{param: param}.pointers(it.resource, bases), r.Key())
	})
}
