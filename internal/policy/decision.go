package policy

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"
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

// siteRuleLife is how long a decision stands when site rules that read the time had a part in it.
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
	// SiteReasons are the site's own, where Reason starts with site-.
	SiteReasons []string `json:"site_reasons,omitempty"`
	// SiteLimits are the members of the site's limit rule. Residual ends with a rule for each.
	SiteLimits []Limit `json:"site_limits,omitempty"`
	// Until is when a period of one of the Consents next starts or ends; zero if none will.
	Until time.Time `json:"-"`
}

// Limit is data that the site keeps out of a permit.
type Limit struct {
	Reason        string          `json:"reason"`
	SecurityLabel []terms.Coding  `json:"securityLabel,omitempty"`
	Class         []terms.Coding  `json:"class,omitempty"`
	Code          []terms.Concept `json:"code,omitempty"`
	Unless        []residual.Rule `json:"unless,omitempty"`
}

// UnmarshalJSON refuses a misspelt member, without which the limit would mean something else.
func (l *Limit) UnmarshalJSON(text []byte) error {
	type plain Limit
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode((*plain)(l)); err != nil || l.Reason == "" {
		return errLimit
	}
	incomplete := func(c terms.Coding) bool { return c.System == "" || c.Code == "" }
	codeless := func(c terms.Concept) bool {
		return len(c.Coding) == 0 || slices.ContainsFunc(c.Coding, func(c terms.Coding) bool { return c.Code == "" })
	}
	if slices.ContainsFunc(slices.Concat(l.SecurityLabel, l.Class), incomplete) || slices.ContainsFunc(l.Code, codeless) {
		return errLimit
	}
	return nil
}

var errLimit = errors.New("has a limit that is not a reason with securityLabel, class, code or unless, as a residual rule has them")

// Rule is the limit as a residual rule.
func (l Limit) Rule() residual.Rule {
	return residual.Rule{Type: residual.Forbid, SecurityLabel: l.SecurityLabel, Class: l.Class, Code: l.Code, Unless: l.Unless}
}

// Patient is input.patient. It is needed only as far as ReadsPatient says.
type Patient struct {
	// Key is Patient/id or system|value.
	Key string
	// Resource is nil if the key is not that of exactly one record.
	Resource []byte
}

// Whole reports whether the decision releases everything.
func (d *Decision) Whole() bool { return d.Effect == Permit && len(d.Residual) == 0 }

// ConsentResidual is Residual without the site's limits.
func (d *Decision) ConsentResidual() []residual.Rule {
	return d.Residual[:len(d.Residual)-len(d.SiteLimits)]
}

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
func (e *Engine) Decide(ctx context.Context, c *caller.Caller, p Patient, consents []consentstore.Consent, now time.Time) (*Decision, error) {
	r := e.revision()
	key, instant := r.memory.key(c, consents), terms.Instant(now)
	if r.reads.patient {
		key = key.about(p)
	}
	if d := r.memory.recall(key, consents, instant); d != nil {
		return d, nil
	}
	from, until := int64(terms.Dawn), int64(terms.Dusk)
	input := make([]terms.Consent, len(consents))
	for i, consent := range consents {
		input[i] = e.site.Read(consent)
		from, until = input[i].Steady(instant, from, until)
	}
	d, err := e.evaluate(ctx, r, c, p, input, now)
	if err != nil {
		return nil, err
	}
	if until != terms.Dusk {
		d.Until = time.Unix(0, until)
	}
	if r.reads.time {
		// Up to the end of the clock's second, so a rule about hours or days changes on time.
		second := now.Truncate(siteRuleLife)
		from, until = max(from, terms.Instant(second)), min(until, terms.Instant(second.Add(siteRuleLife)))
	}
	r.memory.keep(key, consents, d, from, until)
	return d, nil
}

func (e *Engine) evaluate(ctx context.Context, r *revision, c *caller.Caller, p Patient, consents []terms.Consent, now time.Time) (*Decision, error) {
	input, err := e.decisionInput(r, c, p, consents, now)
	if err != nil {
		return nil, err
	}
	value, err := r.decision.eval(ctx, now, input...)
	if err != nil {
		return nil, err
	}
	d := new(Decision)
	if err := decode(value, d); errors.Is(err, errLimit) {
		return nil, r.decision.failed(err.Error())
	} else if err != nil || d.Effect != Permit && d.Effect != Deny || d.Reason == "" {
		return nil, r.decision.failed("is not a decision with an effect and a reason")
	}
	for _, limit := range d.SiteLimits {
		d.Residual = append(d.Residual, limit.Rule())
	}
	return d, nil
}

func (e *Engine) decisionInput(r *revision, c *caller.Caller, p Patient, consents []terms.Consent, now time.Time) ([][2]*ast.Term, error) {
	list, listErr := term(consents)
	who, callerErr := callerItem(c)
	input := [][2]*ast.Term{
		who, item("consents", list), item("settings", e.settings),
		item("now", ast.NumberTerm(json.Number(strconv.FormatInt(terms.Instant(now), 10)))),
	}
	var patientErr error
	if r.reads.patient {
		patient := map[string]any{"reference": p.Reference()}
		if p.Resource != nil {
			patient["resource"] = json.RawMessage(p.Resource)
		}
		var value *ast.Term
		value, patientErr = term(patient)
		input = append(input, item("patient", value))
	}
	if err := errors.Join(listErr, callerErr, patientErr); err != nil {
		return nil, r.decision.failed("could not be given its input").Because(withoutValues(err))
	}
	return input, nil
}

// Reference names the patient as a caller's actors are named.
func (p Patient) Reference() string {
	if strings.Contains(p.Key, "|") {
		return "Patient" + terms.ByIdentifier + p.Key
	}
	return p.Key
}
