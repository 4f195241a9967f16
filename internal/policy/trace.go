package policy

import (
	"context"
	"encoding/json"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/terms"
)

// Grounds are what stands behind a decision.
type Grounds struct {
	// Denies and Permits are the provisions that bear on the caller.
	Denies  []Provision `json:"denies"`
	Permits []Provision `json:"permits"`
	// WholeTerms are the root permits that replace the implicit policy.
	WholeTerms []Provision `json:"whole_terms"`
	// SetAside has the site's reasons, by Consent.
	SetAside map[string][]string `json:"set_aside"`
	// NotInForce are the Consents outside their period, or the site's categories.
	NotInForce []string `json:"not_in_force"`
	// Problems has the element that was not understood, by Consent.
	Problems map[string]string `json:"problems"`

	// Input is the decision's, exactly.
	Input json.RawMessage `json:"-"`
	// Implicit is the site's implicit policy.
	Implicit string `json:"-"`
}

// Provision is one provision of a Consent, as it applies to a caller.
type Provision struct {
	Consent string `json:"consent"`
	// Element is its place, as FHIRPath.
	Element  string        `json:"element"`
	Actors   []string      `json:"actors"`
	Purposes []string      `json:"purposes"`
	Rule     residual.Rule `json:"rule"`
}

// Grounds takes what Decide takes. An error is a *fhir.Refusal.
func (e *Engine) Grounds(ctx context.Context, c *caller.Caller, p Patient, consents []consentstore.Consent, now time.Time) (*Grounds, error) {
	r, read := e.revision(), make([]terms.Consent, len(consents))
	for i, consent := range consents {
		read[i] = e.site.Read(consent)
	}
	input, err := e.decisionInput(r, c, p, read, now)
	if err != nil {
		return nil, err
	}
	value, err := r.grounds.eval(ctx, now, input...)
	if err != nil {
		return nil, err
	}
	g := &Grounds{Implicit: e.options.implicit()}
	if decode(value, g) != nil {
		return nil, r.grounds.failed("has a value of the wrong type")
	}
	g.Input, err = asJSON(input, nil)
	return g, err
}

// RequestInput is the input of deny_request.
func (e *Engine) RequestInput(c *caller.Caller, r Request) (json.RawMessage, error) {
	return asJSON(e.requestInput(c, r))
}

// ResourceInput is the input of withhold.
func (e *Engine) ResourceInput(c *caller.Caller, resource []byte) (json.RawMessage, error) {
	return asJSON(e.resourceInput(c, resource))
}

func asJSON(input [][2]*ast.Term, err error) (json.RawMessage, error) {
	if err != nil {
		return nil, err
	}
	value, err := ast.JSON(ast.NewObject(input...))
	if err != nil {
		return nil, err
	}
	return json.Marshal(value)
}
