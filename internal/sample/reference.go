package sample

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

func referenceParam(typ, name string) (r4.Param, error) {
	p, err := param(typ, name)
	if err == nil && p.Type != "reference" {
		err = fail(400, "%s:%s is not a reference", typ, name)
	}
	return p, err
}

// values returns the parameter's elements, less references to other types than
// its targets.
func (q *query) values(v *version, p r4.Param) []gjson.Result {
	found := elements(v.body, p.Paths...)
	if len(p.Targets) == 0 {
		return found
	}
	return slices.DeleteFunc(found, func(e gjson.Result) bool {
		typ, _, _ := strings.Cut(cmp.Or(q.referent(e), e.Get("type").Str), "/")
		return r4.IsType(typ) && !slices.Contains(p.Targets, typ)
	})
}

// follow returns the stored resources that a reference parameter points to.
func (q *query) follow(v *version, p r4.Param) (targets []*version) {
	for _, e := range q.values(v, p) {
		if target := q.current(q.referent(e)); target != nil {
			targets = append(targets, target)
		}
	}
	return targets
}

// collect adds the keys that a reference parameter names, stored or not.
func (q *query) collect(keys map[string]bool, v *version, p r4.Param) {
	for _, e := range q.values(v, p) {
		keys[q.referent(e)] = true
	}
}

func (q *query) refersTo(v *version, p r4.Param, keys map[string]bool) bool {
	return slices.ContainsFunc(q.values(v, p), func(e gjson.Result) bool { return keys[q.referent(e)] })
}

func (q *query) inCompartment(v *version, compartment string, owners map[string]bool) bool {
	return owners[v.key] || slices.ContainsFunc(r4.CompartmentParams(compartment, v.typ), func(name string) bool {
		p, err := param(v.typ, name)
		return err == nil && q.refersTo(v, p, owners)
	})
}
