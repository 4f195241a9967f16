package policy

import (
	"bytes"
	"context"
	"errors"
	"net/url"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

const sitePackage = "data.consentgate.site"

// Request is input.request.
type Request struct {
	Method      string     `json:"method"`
	Interaction string     `json:"interaction"`
	Type        string     `json:"type"`
	Params      url.Values `json:"params"`
}

// JudgesRequests reports whether the site defines deny_request.
func (e *Engine) JudgesRequests() bool { return e.revision().denyRequest != nil }

// JudgesResources reports whether the site defines withhold.
func (e *Engine) JudgesResources() bool { return e.revision().withhold != nil }

// DenyRequest returns the site's reasons to refuse a request, if it has any.
func (e *Engine) DenyRequest(ctx context.Context, c *caller.Caller, r Request) (reasons []string, err error) {
	q := e.revision().denyRequest
	if q == nil {
		return nil, nil
	}
	input, err := e.requestInput(c, r)
	if err != nil {
		return nil, err
	}
	return q.reasons(ctx, input...)
}

// Withhold returns the site's reasons to withhold a resource, if it has any.
func (e *Engine) Withhold(ctx context.Context, c *caller.Caller, resource []byte) (reasons []string, err error) {
	q := e.revision().withhold
	if q == nil {
		return nil, nil
	}
	input, err := e.resourceInput(c, resource)
	if err != nil {
		return nil, err
	}
	return q.reasons(ctx, input...)
}

func (e *Engine) requestInput(c *caller.Caller, r Request) ([][2]*ast.Term, error) {
	if r.Params == nil {
		r.Params = url.Values{}
	}
	request, requestErr := term(r)
	who, err := callerItem(c)
	if err := errors.Join(err, requestErr); err != nil {
		return nil, noInput("deny_request", err)
	}
	return [][2]*ast.Term{who, item("request", request), item("settings", e.settings)}, nil
}

func (e *Engine) resourceInput(c *caller.Caller, resource []byte) ([][2]*ast.Term, error) {
	value, err := ast.ValueFromReader(bytes.NewReader(bytes.TrimPrefix(resource, []byte("\uFEFF"))))
	if err != nil {
		return nil, fhir.BadAnswer("a resource is not JSON")
	}
	who, err := callerItem(c)
	if err != nil {
		return nil, noInput("withhold", err)
	}
	return [][2]*ast.Term{who, item("resource", ast.NewTerm(value)), item("settings", e.settings)}, nil
}

func noInput(name string, cause error) error {
	return (&query{rule: sitePackage + "." + name}).failed("could not be given its input").Because(withoutValues(cause))
}
