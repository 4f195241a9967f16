package search

import (
	"context"
	"crypto/rand"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// maxLinks is how many references one chain may follow.
const maxLinks = 5

// link is a criterion about another resource: the first step of a chain or _has.
//
// The server finds the matches that any resource causes. The gateway then asks
// for the causes, judges them, and keeps the matches that a released one causes.
type link struct {
	reverse bool
	param   string   // the reference parameter
	others  []string // the types at the other end
	rest    string   // the criterion on the other resource
	value   string
}

func (p *plan) parseLink(name, value string) (link, error) {
	l := link{value: value}
	sources := p.types
	if after, ok := strings.CutPrefix(name, "_has:"); ok || name == "_has" {
		parts := strings.SplitN(after, ":", 3)
		if len(parts) < 3 || !r4.IsType(parts[0]) {
			return l, fhir.Invalid("query-invalid", "_has looks like _has:Observation:patient:code.")
		}
		l.reverse, l.others, l.param, l.rest = true, parts[:1], parts[1], parts[2]
		sources = l.others
	} else {
		var first string
		first, l.rest, _ = strings.Cut(name, ".")
		l.param, first, _ = strings.Cut(first, ":")
		l.others = list([]string{first})
	}
	if strings.Count(name, ".")+strings.Count(name, "_has:") > maxLinks {
		return l, fhir.TooCostly("A chain may follow %d references at most.", maxLinks)
	}
	unknown := fhir.Unverifiable("search-unverifiable",
		"%s is refused: the gateway can only verify a chain through one of R4's reference parameters.", name)
	var targets []string
	for _, source := range sources {
		param, ok := r4.SearchParam(source, l.param)
		if !ok || param.Type != "reference" || !param.Exact {
			return l, unknown
		}
		targets = append(targets, param.Targets...)
	}
	if len(sources) == 0 || l.rest == "" || len(l.others) > 0 && !r4.IsType(l.others[0]) {
		return l, unknown
	}
	if len(l.others) == 0 {
		l.others = withParam(targets, l.rest)
	}
	// The rest is checked now, so that a refusal never depends on what matches.
	var err error
	usable := slices.DeleteFunc(slices.Clone(l.others), func(other string) bool {
		problem := (&plan{types: []string{other}, criteria: url.Values{}}).criterion(l.rest, []string{value})
		if problem != nil {
			err = problem
		}
		return problem != nil
	})
	if len(usable) == 0 && err != nil {
		return l, err
	}
	l.others = usable
	return l, nil
}

// withParam narrows types to those that have a criterion's parameter, if R4 gives it to any.
func withParam(types []string, criterion string) []string {
	name := criterion[:strings.IndexAny(criterion+".", ".:")]
	having := slices.DeleteFunc(slices.Clone(types), func(resourceType string) bool {
		_, ok := r4.SearchParam(resourceType, name)
		return !ok
	})
	if len(having) == 0 {
		return types
	}
	return having
}

func (l link) personal() bool {
	if slices.ContainsFunc(l.others, attribute.Personal) {
		return true
	}
	rest := plan{types: l.others, criteria: url.Values{}}
	return len(l.others) == 0 || rest.criterion(l.rest, []string{l.value}) != nil || rest.personal()
}

// references visits the References that a parameter finds in a resource.
func references(r scan.Resource, name string, visit func(gjson.Result)) {
	param, _ := r4.SearchParam(r.Type(), name)
	for _, path := range param.Paths {
		fhir.Walk(r.JSON(), path, visit)
	}
}

// verify clears the shown flag of each match that no released resource causes.
func (w *walk) verify(ctx context.Context, l link, items []*item) error {
	// Recorders read Consents whatever they say, and IHE's query for them is this chain.
	if w.resourceType == "Consent" && l.param == "patient" && l.rest == "identifier" && w.Caller.Has(caller.ConsentRecorder) && w.Caller.Grant == nil {
		return nil
	}
	caused := map[*item]bool{}
	waiting := map[string]map[string][]*item{} // by the type to search, and the value to search for
	wait := func(other, value string, it *item) {
		if waiting[other] == nil {
			waiting[other] = map[string][]*item{}
		}
		waiting[other][value] = append(waiting[other][value], it)
	}
	for _, it := range items {
		if l.reverse {
			wait(l.others[0], it.resource.Key(), it)
			continue
		}
		inside, outside := 0, 0
		references(it.resource, l.param, func(value gjson.Result) {
			text := value.Get("reference").Str
			if ref, ok := w.Bases.Resolve(text); ok && slices.Contains(l.others, ref.Type) {
				wait(ref.Type, ref.ID, it)
				outside++
			} else if strings.HasPrefix(text, "#") || l.rest == "identifier" && value.Get("identifier").Exists() {
				inside++
			} else if value.Type == gjson.String && !l.personal() && w.inScope(l) {
				inside++ // a canonical URL, of something that is no patient's
			} else if !ok {
				outside++
			}
		})
		caused[it] = inside > 0 && outside == 0 // it is its own cause
	}
	for other, byValue := range waiting {
		for values := range slices.Chunk(slices.Sorted(maps.Keys(byValue)), fhir.MaxOrList) {
			if err := w.causes(ctx, l, other, values, func(value string) {
				for _, it := range byValue[value] {
					caused[it] = true
				}
			}); err != nil {
				return err
			}
		}
	}
	for _, it := range items {
		it.shown = caused[it]
	}
	return nil
}

// causes reports which of the values a released resource of the other type bears out.
func (w *walk) causes(ctx context.Context, l link, other string, values []string, confirm func(string)) error {
	by := "_id"
	if l.reverse {
		by = l.param
	}
	query := url.Values{by: {strings.Join(values, ",")}}
	query.Add(l.rest, l.value)
	inner, err := w.inner(other, query)
	if err != nil {
		return err
	}
	open := slices.Clone(values)
	found := func(value string) {
		confirm(value)
		open = slices.DeleteFunc(open, func(v string) bool { return v == value })
	}
	err = inner.all(ctx, func(b *batch) bool {
		for _, it := range b.matches {
			if !it.shown || it.resource.Type() != other {
				continue
			}
			if !l.reverse {
				found(it.resource.ID())
				continue
			}
			references(it.resource, l.param, func(value gjson.Result) {
				if ref, ok := w.Bases.Resolve(value.Get("reference").Str); ok {
					found(ref.Key())
				}
			})
		}
		return len(open) > 0
	})
	if exchange.Status(err) == http.StatusBadRequest && len(l.others) > 1 {
		return nil // this type lacks the parameter
	}
	return err
}

// verifyOrder refuses a page whose order comes from a withheld resource.
func (w *walk) verifyOrder(ctx context.Context, l link, items []*item) error {
	ids := map[string][]string{}
	for _, it := range items {
		references(it.resource, l.param, func(value gjson.Result) {
			if ref, ok := w.Bases.Resolve(value.Get("reference").Str); ok && slices.Contains(l.others, ref.Type) && !slices.Contains(ids[ref.Type], ref.ID) {
				ids[ref.Type] = append(ids[ref.Type], ref.ID)
			}
		})
	}
	var keys []scan.Resource
	for other, ids := range ids {
		if err := w.Server.ReadAll(ctx, other, ids, func(r scan.Resource) error { keys = append(keys, r); return nil }); err != nil {
			return err
		}
	}
	verdicts, err := w.Judge.Decide(ctx, keys...)
	for _, verdict := range verdicts {
		if !verdict.Released {
			return fhir.Unverifiable("search-unverifiable", "This _sort on a chain is refused: the order cannot be vouched for. Sort by the resource's own elements.")
		}
	}
	return err
}

// Absent is an id that no resource has.
func Absent() string { return "absent-" + strings.ToLower(rand.Text()) }

// hideLists puts an absent List in place of each one in _list that is withheld or missing.
func (w *walk) hideLists(ctx context.Context) (hidden bool, err error) {
	ids := slices.Clone(w.criteria["_list"])
	for i, id := range ids {
		if ids[i] = strings.TrimPrefix(id, "List/"); !fhir.ValidID(ids[i]) {
			return false, fhir.Unverifiable("search-unverifiable", "_list takes the id of one List. One that the server makes up cannot be judged.")
		}
		r, err := w.Server.Read(ctx, "List/"+ids[i])
		released := false
		if err == nil {
			released, err = w.Judge.Releases(ctx, r)
		}
		if err != nil && !upstream.Absent(err) {
			return false, err
		}
		if !released {
			ids[i], hidden = Absent(), true
		}
	}
	w.criteria["_list"] = ids
	return hidden, nil
}
