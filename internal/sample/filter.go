package sample

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
)

var errUnknown = errors.New("unknown search parameter")

// param takes "" for a search of all types, which has only the common parameters.
func param(typ, name string) (r4.Param, error) {
	p, known := r4.SearchParam(typ, name)
	if typ == "" && strings.HasPrefix(name, "_") {
		p, known = r4.SearchParam("Basic", name)
	}
	if !known || matchers[p.Type] == nil {
		return p, fmt.Errorf("%w %q for %s", errUnknown, name, cmp.Or(typ, "all types"))
	}
	return p, nil
}

// A filter tells whether a resource matches one parameter.
type filter func(*version) bool

func (q *query) compile(typ, key, value string) (filter, error) {
	if key == "_list" {
		listed := map[string]bool{}
		for id := range strings.SplitSeq(value, ",") {
			if list := q.current("List/" + strings.TrimPrefix(id, "List/")); list != nil {
				q.collect(listed, list, r4.Param{Paths: []string{"entry.item"}})
			}
		}
		return func(v *version) bool { return listed[v.key] }, nil
	}
	if strings.HasPrefix(key, "_has:") {
		return q.compileHas(key, value)
	}
	head, chain, chained := strings.Cut(key, ".")
	name, modifier, _ := strings.Cut(head, ":")
	p, err := param(typ, name)
	if err != nil {
		return nil, err
	}
	if p.Type == "reference" && r4.IsType(modifier) {
		p.Targets, modifier = []string{modifier}, ""
	}
	switch m := matchers[p.Type]; {
	case chained && p.Type == "reference" && modifier == "":
		return q.compileChain(p, chain, value)
	case chained:
		return nil, fail(400, "%q cannot be chained", head)
	case modifier == "missing" && (value == "true" || value == "false"):
		return func(v *version) bool { return (len(q.values(v, p)) == 0) == (value == "true") }, nil
	case !slices.Contains(m.modifiers, modifier), modifier == "identifier" && q.opts.NoIdentifierModifier:
		return nil, fail(400, "%s=%s: the modifier is not supported", key, value)
	}
	var tests []elementTest
	for _, alternative := range fhir.SplitEscaped(value, ',') {
		test, err := matchers[p.Type].compile(q, modifier, alternative)
		if err != nil {
			return nil, err
		}
		tests = append(tests, test)
	}
	return func(v *version) bool {
		return slices.ContainsFunc(q.values(v, p), func(e gjson.Result) bool {
			return slices.ContainsFunc(tests, func(test elementTest) bool { return test(e) })
		}) != (modifier == "not")
	}, nil
}

// compileChain needs one target type that understands the rest of the chain.
func (q *query) compileChain(p r4.Param, chain, value string) (filter, error) {
	filters := map[string]filter{}
	for _, typ := range p.Targets {
		key := [3]string{typ, chain, value}
		if _, tried := q.chains[key]; !tried {
			f, err := q.compile(typ, chain, value)
			if err != nil && !errors.Is(err, errUnknown) && len(p.Targets) == 1 {
				return nil, err
			}
			q.chains[key] = f
		}
		if f := q.chains[key]; f != nil {
			filters[typ] = f
		}
	}
	if len(filters) == 0 {
		return nil, fmt.Errorf("%w %q in a chain", errUnknown, chain)
	}
	return func(v *version) bool {
		return slices.ContainsFunc(q.follow(v, p), func(to *version) bool { return filters[to.typ] != nil && filters[to.typ](to) })
	}, nil
}

func (q *query) compileHas(key, value string) (filter, error) {
	parts := strings.SplitN(key, ":", 4)
	if len(parts) < 4 {
		return nil, fail(400, "%q is not _has:Type:reference:parameter", key)
	}
	p, err := referenceParam(parts[1], parts[2])
	if err != nil {
		return nil, err
	}
	f, err := q.compile(parts[1], parts[3], value)
	if err != nil {
		return nil, err
	}
	named := map[string]bool{}
	for _, v := range keep(q.all(parts[1]), f) {
		q.collect(named, v, p)
	}
	return func(v *version) bool { return named[v.key] }, nil
}
