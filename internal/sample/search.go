package sample

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// controls are the parameters that shape a result, and are not filters.
var controls = strings.Fields(`_count _offset ct _page_token _sort _total _summary _elements _format _pretty
	_include _include:iterate _revinclude _revinclude:iterate _type`)

// A query is the state of one search.
type query struct {
	*Server
	base       string
	conditions map[string]string    // what conditional references resolved to, or ""
	chains     map[[3]string]filter // keeps a chain over many target types from multiplying
}

func (s *Server) newQuery(base string) *query {
	return &query{Server: s, base: base, conditions: map[string]string{}, chains: map[[3]string]filter{}}
}

func (s *Server) search(c *call) (*reply, error) {
	if c.path[len(c.path)-1] == "_search" {
		form, err := url.ParseQuery(strings.TrimSpace(string(c.body)))
		if err != nil {
			return nil, fail(400, "the form is malformed: %v", err)
		}
		for key, values := range form {
			c.query[key] = append(c.query[key], values...)
		}
		if c.path = dropLast(c.path); len(c.path) == 2 {
			c.path = append(c.path, "*")
		}
	}
	if c.query.Has("_getpages") {
		return s.resume(c, c.query.Get("_getpages"), c.query.Get("_getpagesoffset"))
	}
	q, types := s.newQuery(c.base), []string{c.part(0)}
	if len(c.path) == 3 {
		if !slices.Contains([]string{"Patient", "Encounter", "Practitioner", "RelatedPerson", "Device"}, c.part(0)) {
			return nil, fail(400, "%s has no compartment", c.part(0))
		}
		types[0] = strings.TrimPrefix(c.part(2), "*")
	}
	if c.query.Has("_type") {
		if types[0] != "" && !s.opts.IgnoreUnknown {
			return nil, fail(400, "_type is for searches across types")
		} else if types[0] == "" {
			types = slices.Compact(slices.Sorted(slices.Values(commaList(c.query, "_type"))))
		}
	}
	var found []*version
	for _, typ := range types {
		if typ != "" && !r4.IsType(typ) {
			return nil, fail(400, "%q is not an R4 type", typ)
		}
		more, err := q.find(typ, c.query)
		if err != nil {
			return nil, err
		}
		found = append(found, more...)
	}
	if len(c.path) == 3 {
		owners := map[string]bool{c.part(0) + "/" + c.part(1): true}
		found = keep(found, func(v *version) bool { return q.inCompartment(v, c.part(0), owners) })
	}
	slices.SortFunc(found, byCreation)
	if err := q.sort(found, types, commaList(c.query, "_sort")); err != nil {
		return nil, err
	}
	return s.list(c, &listing{kind: "searchset", query: c.query, found: found})
}

func commaList(values url.Values, key string) []string {
	return strings.FieldsFunc(strings.Join(values[key], ","), func(r rune) bool { return r == ',' || r == ' ' })
}

// keep filters the list in place.
func keep(list []*version, wanted filter) []*version {
	return slices.DeleteFunc(list, func(v *version) bool { return !wanted(v) })
}

// find returns the resources that pass every filter. It removes from values the
// parameters that it ignored, so that the self link tells the truth.
func (q *query) find(typ string, values url.Values) ([]*version, error) {
	var found []*version
	if ids := values.Get("_id"); ids != "" && typ != "" {
		for id := range strings.SplitSeq(ids, ",") {
			if v := q.current(typ + "/" + id); v != nil {
				found = append(found, v)
			}
		}
		slices.SortFunc(found, byCreation)
		found = slices.Compact(found)
	} else {
		found = q.narrowed(typ, values)
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		for _, value := range values[key] {
			if value == "" || slices.Contains(controls, key) {
				continue
			}
			switch f, err := q.compile(typ, key, value); {
			case err == nil:
				found = keep(found, f)
			case q.opts.IgnoreUnknown && errors.Is(err, errUnknown):
				values.Del(key)
			default:
				return nil, err
			}
		}
	}
	return found, nil
}

// findSome is find for a condition, which must not stand for every resource.
func (q *query) findSome(typ string, condition url.Values) ([]*version, error) {
	found, err := q.find(typ, condition)
	for key := range condition {
		if condition.Get(key) != "" && !slices.Contains(controls, key) {
			return found, err
		}
	}
	return nil, fail(400, "a conditional interaction needs a search parameter")
}
