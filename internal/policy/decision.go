package policy

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

// The effects of a Decision.
const (
	Permit = "permit"
	Deny   = "deny"
)

// siteRuleLife is how long a decision stands when site rules, which can see the time, had a part in it.
const siteRuleLife = time.Second

// Decision is what one caller gets of one patient's data. It is shared between
// requests, and must not be changed.
type Decision struct {
	Effect string `json:"effect"`
	// Reason is a stable id; docs/policies.md lists them.
	Reason string `json:"reason"`
	// Consents are the ids of those that decided.
	Consents []string `json:"consents"`
	// BreakGlass is true for a permit to a caller who declared BTG.
	BreakGlass bool `json:"break_glass"`
	// Residual is what is left to decide for each resource, under a permit.
	Residual []residual.Rule `json:"residual"`
	// SiteReasons are the members of the site's deny rule.
	SiteReasons []string `json:"site_reasons,omitempty"`
	// Until is when a period of one of the Consents next starts or ends; zero if none will.
	Until time.Time `json:"-"`
}

// Whole reports whether the decision releases everything.
func (d *Decision) Whole() bool { return d.Effect == Permit && len(d.Residual) == 0 }

// Nothing reports whether the decision releases nothing.
func (d *Decision) Nothing() bool { return d.Effect != Permit }

// Releases reports whether a decision releases one resource. An error is the Source's.
func (e *Engine) Releases(ctx context.Context, d *Decision, r scan.Resource, source residual.Source) (bool, error) {
	if d.Nothing() || d.Whole() {
		return d.Whole(), nil
	}
	return e.judge.Releases(ctx, d.Residual, r, source)
}

// Decide says what a caller gets of the data of a patient with these Consents.
// An error is a *fhir.Refusal.
func (e *Engine) Decide(ctx context.Context, c *caller.Caller, consents []consentstore.Consent, now time.Time) (*Decision, error) {
	r := e.current.Load()
	key, instant := r.memory.key(c, consents), terms.Instant(now)
	if d := r.memory.recall(key, consents, instant); d != nil {
		return d, nil
	}
	from, until := int64(terms.Dawn), int64(terms.Dusk)
	input := make([]terms.Consent, len(consents))
	for i, consent := range consents {
		input[i] = e.site.Read(consent)
		from, until = input[i].Steady(instant, from, until)
	}
	d, err := e.evaluate(ctx, r, c, input, now)
	if err != nil {
		return nil, err
	}
	if until != terms.Dusk {
		d.Until = time.Unix(0, until)
	}
	if r.siteFiles {
		// Up to the end of the clock's second, so a rule about hours or days changes on time.
		second := now.Truncate(siteRuleLife)
		from, until = max(from, terms.Instant(second)), min(until, terms.Instant(second.Add(siteRuleLife)))
	}
	r.memory.keep(key, consents, d, from, until)
	return d, nil
}

func (e *Engine) evaluate(ctx context.Context, r *revision, c *caller.Caller, consents []terms.Consent, now time.Time) (*Decision, error) {
	list, listErr := term(consents)
	who, err := callerItem(c)
	if err := errors.Join(err, listErr); err != nil {
		return nil, r.decision.failed("could not be given its input").Because(withoutValues(err))
	}
	value, err := r.decision.eval(ctx, now, who,
		ast.Item(ast.StringTerm("consents"), list),
		ast.Item(ast.StringTerm("settings"), e.settings),
		ast.Item(ast.StringTerm("now"), ast.NumberTerm(json.Number(strconv.FormatInt(terms.Instant(now), 10)))))
	if err != nil {
		return nil, err
	}
	d := new(Decision)
	if err := decode(value, d); err != nil || d.Effect != Permit && d.Effect != Deny || d.Reason == "" {
		return nil, r.decision.failed("is not a decision with an effect and a reason")
	}
	return d, nil
}
