package policy

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/internal/caller"
)

// A revision is one set of policies, compiled. It never changes.
type revision struct {
	id        string
	pinned    *Engine
	siteFiles bool
	memory    *memory

	decision              *query
	denyRequest, withhold *query // nil unless the site defines them
	builtIn               map[*rule]*query
}

// A rule is a built-in one that Go evaluates apart from the decision.
type rule struct {
	path    string
	members []string
}

var rules []*rule

// builtIn declares a rule for every revision to prepare. Its input is caller,
// and these members, each of which has a file in schemas.
func builtIn(path string, members ...string) *rule {
	rules = append(rules, &rule{path, members})
	return rules[len(rules)-1]
}

// ask evaluates a rule on the values of its members, and decodes the result. An error is a *fhir.Refusal.
func (e *Engine) ask(ctx context.Context, r *rule, result any, c *caller.Caller, values ...any) error {
	q := e.current.Load().builtIn[r]
	who, err := callerItem(c)
	input := [][2]*ast.Term{who}
	for i, member := range r.members {
		value, valueErr := term(values[i])
		input, err = append(input, ast.Item(ast.StringTerm(member), value)), errors.Join(err, valueErr)
	}
	if err != nil {
		return q.failed("could not be given its input").Because(withoutValues(err))
	}
	value, err := q.eval(ctx, time.Now(), input...)
	if err == nil && decode(value, result) != nil {
		return q.failed("has a value of the wrong type")
	}
	return err
}

// use compiles policies and, if nothing is wrong with them, decides by them from now on.
func (e *Engine) use(sources files) error {
	modules, err := sources.parse()
	if err != nil {
		return err
	}
	if err := checkSiteRules(modules); err != nil {
		return err
	}
	compiler := newCompiler()
	if compiler.Compile(modules); compiler.Failed() {
		return compiler.Errors
	}
	r := &revision{
		id:     sources.revision(fmt.Sprint(e.settings, e.site.Zone, e.site.Bases)),
		pinned: &Engine{options: e.options, settings: e.settings, site: e.site, judge: e.judge},
		memory: newMemory(), builtIn: map[*rule]*query{}, siteFiles: sources.fromSite(),
	}
	if r.decision, err = prepare(compiler, "data.consentgate.decision"); err != nil {
		return err
	}
	if r.denyRequest, err = prepareSiteRule(compiler, "deny_request"); err != nil {
		return err
	}
	if r.withhold, err = prepareSiteRule(compiler, "withhold"); err != nil {
		return err
	}
	for _, rule := range rules {
		if r.builtIn[rule], err = prepare(compiler, rule.path); err != nil {
			return err
		}
	}
	if err := e.checkPurposes(compiler); err != nil {
		return err
	}
	r.pinned.current.Store(r)
	e.current.Store(r)
	return nil
}

func (e *Engine) checkPurposes(compiler *ast.Compiler) error {
	if len(e.options.Purposes) == 0 {
		return nil
	}
	q, err := prepare(compiler, "data.consentgate.purposes.misplaced")
	if err != nil {
		return err
	}
	misplaced, err := q.reasons(context.Background(), ast.Item(ast.StringTerm("settings"), e.settings))
	if err == nil && len(misplaced) > 0 {
		err = fmt.Errorf("purpose %s: it must be a new code, and its parents must lead to an ActReason purpose such as TREAT", misplaced[0])
	}
	return err
}
