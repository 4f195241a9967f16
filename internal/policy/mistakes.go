package policy

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// checkSiteRules refuses a site rule that stands in a package where nothing looks
// for it, and anything but a set in a site rule's place: each value of a package
// named consentgate.site.override would count as a reason.
func checkSiteRules(modules map[string]*ast.Module) error {
	site := ast.MustParseRef(sitePackage)
	for _, module := range modules {
		for _, rule := range module.Rules {
			path, name, isSet := rule.Ref(), rule.Head.Ref()[0].String(), rule.Head.RuleKind() == ast.MultiValue
			if len(path) > len(site) && path.HasPrefix(site) {
				if step, ok := path[len(site)].Value.(ast.String); ok && siteInputs[string(step)] != nil {
					if !isSet || len(path) > len(site)+1 {
						return fmt.Errorf(`%s: %s must be a set in package consentgate.site: write %[2]s contains ... if { ... }`, place(rule.Location), string(step))
					}
					continue
				}
			}
			// These three are ordinary words too.
			if siteInputs[name] != nil && (isSet && len(rule.Head.Ref()) == 1 || name != "limit" && name != "override" && name != "set_aside") {
				return fmt.Errorf("%s: %s has no effect outside package consentgate.site", place(rule.Location), name)
			}
		}
	}
	return nil
}

// checkSiteData refuses data in a site rule's place.
func checkSiteData(data map[string]any) error {
	root, _ := data["consentgate"].(map[string]any)
	site, _ := root["site"].(map[string]any)
	for _, name := range slices.Sorted(maps.Keys(site)) {
		if siteInputs[name] != nil {
			return fmt.Errorf("%s.%s is a rule, and cannot be set by a data file", sitePackage, name)
		}
	}
	return nil
}

// checkUnused refuses a set in the site's package that nothing uses. It is a misspelt rule, which would withhold nothing.
func (c *compiled) checkUnused() error {
	for _, module := range c.Modules {
		if module.Package.Path.String() != sitePackage {
			continue
		}
		for _, rule := range module.Rules {
			name := rule.Head.Ref()[0].String()
			if siteInputs[name] == nil && rule.Head.RuleKind() == ast.MultiValue && len(c.Graph.Dependents(rule)) == 0 {
				return fmt.Errorf("%s: %s has no effect: no rule uses it, and it is none of %s",
					place(rule.Location), name, strings.Join(slices.Sorted(maps.Keys(siteInputs)), ", "))
			}
		}
	}
	return nil
}

// checkInputs refuses a rule that reads a member which only other rules are given. It would never be true.
func (c *compiled) checkInputs() (err error) {
	for _, name := range slices.Sorted(maps.Keys(siteInputs)) {
		for _, rule := range c.rules(sitePackage + "." + name) {
			c.walk([]*ast.Rule{rule}, func(in *ast.Rule, ref ast.Ref) {
				if len(ref) < 2 || !ref.HasPrefix(ast.InputRootRef) || err != nil {
					return
				}
				if member, ok := ref[1].Value.(ast.String); ok && !slices.Contains(siteInputs[name], string(member)) {
					err = fmt.Errorf("%s: %s is given only input.%s, but input.%s is read at %s", place(rule.Location),
						name, strings.Join(siteInputs[name], ", input."), string(member), place(cmp.Or(ref[1].Location, in.Location)))
				}
			})
		}
	}
	return err
}

// checkData refuses a site rule that reads data which is not there, as when a file was not copied or is empty.
func (c *compiled) checkData(data map[string]any) (err error) {
	for _, name := range slices.Sorted(maps.Keys(siteInputs)) {
		c.walk(c.rules(sitePackage+"."+name), func(in *ast.Rule, ref ast.Ref) {
			if len(ref) < 2 || !ref.HasPrefix(ast.DefaultRootRef) || err != nil {
				return
			}
			if root, ok := ref[1].Value.(ast.String); ok && data[string(root)] == nil && len(c.GetRulesWithPrefix(ref[:2])) == 0 {
				err = fmt.Errorf("%s: no data file or package gives %s", place(cmp.Or(ref[1].Location, in.Location)), ref[:2])
			}
		})
	}
	return err
}

func place(l *ast.Location) string { return fmt.Sprintf("%s:%d", l.File, l.Row) }
