package policy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

// evaluationLimit bounds one evaluation, so that a runaway site rule cannot hold a request.
const evaluationLimit = 5 * time.Second

// A query is one rule, prepared.
type query struct {
	rule     string
	prepared rego.PreparedEvalQuery
	limit    time.Duration
	// refusal takes the place of every result while there are no policies.
	refusal error
}

func (c *compiled) prepare(rule string) (*query, error) {
	// Without StrictBuiltinErrors, an error would leave a deny undefined, which lets data out.
	prepared, err := rego.New(rego.Compiler(c.Compiler), rego.Store(c.data), rego.Query(rule), rego.StrictBuiltinErrors(true)).
		PrepareForEval(context.Background())
	return &query{rule: rule, prepared: prepared, limit: evaluationLimit}, err
}

// eval returns the rule's value. Every error is a *fhir.Refusal.
func (q *query) eval(ctx context.Context, now time.Time, input ...[2]*ast.Term) (any, error) {
	if q.refusal != nil {
		return nil, q.refusal
	}
	ctx, cancel := context.WithTimeout(ctx, q.limit)
	defer cancel()
	results, err := q.prepared.Eval(ctx, rego.EvalParsedInput(ast.NewObject(input...)), rego.EvalTime(now))
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, fhir.Unavailable("policy-timeout", "The policy rule %s did not finish in time.", q.rule).Because(ctx.Err())
	case err != nil:
		return nil, q.failed("failed").Because(withoutValues(err))
	case len(results) != 1:
		return nil, q.failed("is undefined")
	}
	return results[0].Expressions[0].Value, nil
}

// reasons evaluates a rule that is a set of reasons.
func (q *query) reasons(ctx context.Context, input ...[2]*ast.Term) ([]string, error) {
	value, err := q.eval(ctx, time.Now(), input...)
	if err != nil {
		return nil, err
	}
	set, ok := value.([]any)
	var reasons []string
	for _, member := range set {
		reason, isText := member.(string)
		reasons, ok = append(reasons, reason), ok && isText
	}
	if !ok {
		return nil, q.failed("is not a set of strings")
	}
	return reasons, nil
}

func (q *query) failed(how string) *fhir.Refusal {
	return fhir.Refuse(http.StatusInternalServerError, "policy-error", "The policy rule %s %s.", q.rule, how)
}

// withoutValues keeps the place and kind of an error for the log. Its message
// may quote the input, which is patient data.
func withoutValues(err error) error {
	if e, ok := errors.AsType[*topdown.Error](err); ok && e.Location != nil {
		return fmt.Errorf("%s:%d: %s", e.Location.File, e.Location.Row, e.Code)
	}
	return fmt.Errorf("an error of type %T", err)
}

// term is a Go value as Rego sees its JSON.
func term(value any) (*ast.Term, error) {
	converted, err := ast.InterfaceToValue(value)
	return ast.NewTerm(converted), err
}

func item(name string, value *ast.Term) [2]*ast.Term { return ast.Item(ast.StringTerm(name), value) }

// callerItem is input.caller. Its lists are never null, on which count would fail.
func callerItem(c *caller.Caller) ([2]*ast.Term, error) {
	purposes := make([]string, len(c.Purposes))
	for i, purpose := range c.Purposes {
		purposes[i] = canonical(purpose)
	}
	claims := c.Claims
	if claims == nil {
		claims = map[string]any{}
	}
	value, err := term(map[string]any{
		"subject": c.Subject, "purposes": purposes, "claims": claims,
		"roles": append([]string{}, c.Roles...), "actors": append([]string{}, c.Actors...),
	})
	return ast.Item(ast.StringTerm("caller"), value), err
}

func decode(value, into any) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return json.Unmarshal(encoded, into)
}
