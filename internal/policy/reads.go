package policy

import (
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// reads is what a site's part in a decision may depend on. Each costs something,
// so it is worked out from the Rego; where that cannot tell, it is true.
type reads struct{ actors, patient, record, time bool }

func (c *compiled) siteReads() (r reads) {
	var own []*ast.Rule
	builtInPackages, sitePackages := []string{}, []string{}
	for name, module := range c.Modules {
		if c.site[name] {
			sitePackages = append(sitePackages, module.Package.Path.String())
		} else {
			builtInPackages = append(builtInPackages, module.Package.Path.String())
		}
	}
	for name, members := range siteInputs {
		if slices.Equal(members, decisionMembers) {
			own = append(own, c.rules(sitePackage+"."+name)...)
		}
	}
	// What is known of the built-in policies no longer holds once a site has changed them.
	if c.replaces || slices.ContainsFunc(sitePackages, func(p string) bool { return slices.Contains(builtInPackages, p) }) {
		own, r.actors, r.time = c.rules(decisionRule), true, true
	}
	c.walk(own, func(_ *ast.Rule, ref ast.Ref) {
		r.actors = r.actors || touches(ref, "caller", "actors")
		r.patient = r.patient || touches(ref, "patient")
		r.record = r.record || touches(ref, "patient", "resource")
		builtin := ast.BuiltinMap[ref.String()]
		r.time = r.time || touches(ref, "now") || builtin != nil && (builtin.Nondeterministic || strings.HasPrefix(builtin.Name, "crypto.x509."))
	})
	return r
}

// touches reports whether a reference may lead to this part of the input, into it, or to something that holds it.
func touches(ref ast.Ref, path ...string) bool {
	if !ref.HasPrefix(ast.InputRootRef) {
		return false
	}
	for i, step := range ref[1:min(len(ref), len(path)+1)] {
		if name, constant := step.Value.(ast.String); constant && string(name) != path[i] {
			return false
		}
	}
	return true
}

// walk visits every reference in these rules, and in all that they may use.
func (c *compiled) walk(rules []*ast.Rule, visit func(*ast.Rule, ast.Ref)) {
	seen := map[*ast.Rule]bool{}
	for rules = slices.Clone(rules); len(rules) > 0; rules = rules[1:] {
		rule := rules[0]
		if seen[rule] {
			continue
		}
		seen[rule] = true
		ast.WalkRefs(rule, func(ref ast.Ref) bool {
			if visit(rule, ref); ref.HasPrefix(ast.DefaultRootRef) {
				rules = append(rules, c.GetRulesDynamicWithOpts(ref, ast.RulesOptions{IncludeHiddenModules: true})...)
			}
			return false
		})
	}
}
