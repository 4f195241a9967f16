package sample

import (
	"fmt"
	"slices"
	"strings"
)

// sort is stable, and puts resources with no value last in either direction.
func (q *query) sort(found []*version, types, rules []string) error {
	for _, rule := range slices.Backward(rules) {
		name, descending := strings.CutPrefix(rule, "-")
		for _, typ := range types {
			if _, err := q.compile(typ, name+":missing", "true"); err != nil && !q.opts.IgnoreUnknown {
				return err
			}
		}
		order := strings.Compare
		if descending {
			order = func(a, b string) int { return strings.Compare(b, a) }
		}
		keys := map[*version]string{}
		for _, v := range found {
			if all := q.sortKeys(v, name); len(all) > 0 {
				keys[v] = slices.MinFunc(all, order)
			}
		}
		slices.SortStableFunc(found, func(a, b *version) int {
			if keys[a] == "" || keys[b] == "" {
				return len(keys[b]) - len(keys[a])
			}
			return order(keys[a], keys[b])
		})
	}
	return nil
}

func (q *query) sortKeys(v *version, name string) (keys []string) {
	name, chain, chained := strings.Cut(name, ".")
	name, _, _ = strings.Cut(name, ":")
	p, err := param(v.typ, name)
	if err != nil {
		return nil
	}
	if chained {
		for _, target := range q.follow(v, p) {
			keys = append(keys, q.sortKeys(target, chain)...)
		}
		return keys
	}
	for _, e := range q.values(v, p) {
		switch p.Type {
		case "date":
			if s, valid := spanOf(e); valid {
				keys = append(keys, fmt.Sprintf("%020d", s.start+forever))
			}
		case "string":
			keys = append(keys, strings.ToLower(strings.Join(texts(e), " ")))
		case "reference":
			keys = append(keys, q.referent(e))
		default:
			for _, coding := range codings(e) {
				keys = append(keys, codeOf(coding))
			}
		}
	}
	return keys
}
