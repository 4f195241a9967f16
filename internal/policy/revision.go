package policy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

const decisionRule = "data.consentgate.decision"

// A revision is one set of policies, compiled. It never changes.
type revision struct {
	id     string
	pinned *Engine
	reads  reads
	files  int // the site's
	memory *memory

	decision, grounds     *query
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
	q := e.revision().builtIn[r]
	who, err := callerItem(c)
	input := [][2]*ast.Term{who, item("settings", e.settings)}
	for i, member := range r.members {
		value, valueErr := term(values[i])
		input, err = append(input, item(member, value)), errors.Join(err, valueErr)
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

// compile makes a revision, or says what is wrong with the policies.
func (e *Engine) compile(sources files) (*revision, error) {
	c, err := sources.compile()
	if err != nil {
		return nil, err
	}
	r := e.newRevision(sources.revision(fmt.Sprint(e.settings, e.site.Zone, e.site.Bases)))
	r.reads, r.files = c.siteReads(), sources.fromSite()
	prepare := func(path string) *query {
		q, failure := c.prepare(path)
		err = cmp.Or(err, failure)
		return q
	}
	r.decision, r.grounds = prepare(decisionRule), prepare("data.consentgate.explanation.grounds")
	if c.defines("deny_request") {
		r.denyRequest = prepare(sitePackage + ".deny_request")
	}
	if c.defines("withhold") {
		r.withhold = prepare(sitePackage + ".withhold")
	}
	for _, rule := range rules {
		r.builtIn[rule] = prepare(rule.path)
	}
	if err != nil {
		return nil, err
	}
	return r, e.checkPurposes(c)
}

func (e *Engine) newRevision(id string) *revision {
	r := &revision{
		id: id, memory: newMemory(), builtIn: map[*rule]*query{},
		pinned: &Engine{options: e.options, settings: e.settings, site: e.site, judge: e.judge},
	}
	r.pinned.current.Store(r)
	return r
}

// refusing is the revision of an Engine whose policies could not be loaded.
func (e *Engine) refusing(cause error) *revision {
	r := e.newRevision("none")
	q := &query{refusal: fhir.Unavailable("policy-missing", "The site's policies could not be loaded.").Because(cause)}
	r.decision, r.grounds, r.denyRequest, r.withhold = q, q, q, q
	for _, rule := range rules {
		r.builtIn[rule] = q
	}
	return r
}

func (e *Engine) checkPurposes(c *compiled) error {
	if len(e.options.Purposes) == 0 {
		return nil
	}
	q, err := c.prepare("data.consentgate.purposes.misplaced")
	if err != nil {
		return err
	}
	misplaced, err := q.reasons(context.Background(), item("settings", e.settings))
	if err == nil && len(misplaced) > 0 {
		err = fmt.Errorf("purpose %s: it must be a new code, and its parents must lead to an ActReason purpose such as TREAT", misplaced[0])
	}
	return err
}
