package policy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"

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
func (e *Engine) JudgesRequests() bool { return e.current.Load().denyRequest != nil }

// JudgesResources reports whether the site defines withhold.
func (e *Engine) JudgesResources() bool { return e.current.Load().withhold != nil }

// DenyRequest returns the site's reasons to refuse a request, if it has any.
func (e *Engine) DenyRequest(ctx context.Context, c *caller.Caller, r Request) (reasons []string, err error) {
	q := e.current.Load().denyRequest
	if q == nil {
		return nil, nil
	}
	if r.Params == nil {
		r.Params = url.Values{}
	}
	request, requestErr := term(r)
	who, err := callerItem(c)
	if err := errors.Join(err, requestErr); err != nil {
		return nil, q.failed("could not be given its input").Because(withoutValues(err))
	}
	return q.reasons(ctx, who, ast.Item(ast.StringTerm("request"), request))
}

// Withhold returns the site's reasons to withhold a resource, if it has any.
func (e *Engine) Withhold(ctx context.Context, c *caller.Caller, resource []byte) (reasons []string, err error) {
	q := e.current.Load().withhold
	if q == nil {
		return nil, nil
	}
	value, err := ast.ValueFromReader(bytes.NewReader(bytes.TrimPrefix(resource, []byte("\uFEFF"))))
	if err != nil {
		return nil, fhir.BadAnswer("a resource is not JSON")
	}
	who, err := callerItem(c)
	if err != nil {
		return nil, q.failed("could not be given its input").Because(withoutValues(err))
	}
	return q.reasons(ctx, who, ast.Item(ast.StringTerm("resource"), ast.NewTerm(value)))
}

// prepareSiteRule returns nil when the site does not define the rule.
func prepareSiteRule(compiler *ast.Compiler, name string) (*query, error) {
	rule := sitePackage + "." + name
	if len(compiler.GetRulesExact(ast.MustParseRef(rule))) == 0 {
		return nil, nil
	}
	return prepare(compiler, rule)
}

// checkSiteRules refuses a site rule that would never refuse anything: one that
// is not a set, or that stands in a package where nothing looks for it.
func checkSiteRules(modules map[string]*ast.Module) error {
	for _, module := range modules {
		for _, rule := range module.Rules {
			ref := rule.Head.Ref()
			name := ref[0].String()
			if !slices.Contains([]string{"deny_request", "deny", "withhold"}, name) {
				continue
			}
			place := fmt.Sprintf("%s:%d", rule.Location.File, rule.Location.Row)
			if module.Package.Path.String() != sitePackage {
				return fmt.Errorf("%s: %s has no effect outside package consentgate.site", place, name)
			}
			if rule.Head.RuleKind() != ast.MultiValue || len(ref) != 1 {
				return fmt.Errorf(`%s: %s must be a set of reasons: write %[2]s contains "reason" if { ... }`, place, name)
			}
		}
	}
	return nil
}
