package gateway

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/search"
)

// Admission holds the site's choices on who is let in.
type Admission struct{}

var tracing = [...]string{"X-Request-Id", "X-Correlation-Id", "Traceparent", "Tracestate"}

// authenticate fills in who is asking.
func (g *Gateway) authenticate(e *exchange.Exchange, r *http.Request) (err error) {
	if g.parts.Partners != nil && r.TLS != nil && len(r.TLS.PeerCertificates) > 0 && r.Header["Authorization"] == nil {
		e.Caller, err = g.parts.Partners(r)
	}
	if e.Caller == nil && err == nil {
		e.Caller, err = g.parts.Callers.Authenticate(r)
	}
	if err != nil {
		return err
	}
	e.Judge = g.parts.Enforcer.For(e.Caller, e.Bases)
	e.Header = http.Header{}
	for _, name := range tracing {
		if values := r.Header[name]; values != nil {
			e.Header[name] = values
		}
	}
	if g.settings.ForwardToken {
		// A caller without a token must not get the gateway's own.
		e.Header["Authorization"] = append([]string{}, r.Header["Authorization"]...)
	}
	return nil
}

func (g *Gateway) attach(e *exchange.Exchange, r *interaction.Request, hr *http.Request) error {
	if err := needRole(e.Caller, caller.Reader, caller.Writer, caller.ConsentRecorder); err != nil {
		return err
	}
	body, err := readBody(hr, g.settings.MaxRequestSize)
	if err != nil {
		return err
	}
	return r.Attach(body, e.Server.MaxDepth(), e.Public)
}

// admit applies the roles and the site's request rule. Package write has the roles for writes.
func (g *Gateway) admit(ctx context.Context, e *exchange.Exchange, r *interaction.Request) (cursor *search.Cursor, err error) {
	switch {
	case r.Kind == interaction.Batch:
		err = bundleKind(r)
	case r.Writes():
	case r.Kind == interaction.Operation:
		err = g.admitOperation(e, r)
	case r.Type == "Consent" || r.Type == "Person":
		err = needRole(e.Caller, caller.Reader, caller.ConsentRecorder)
	default:
		err = needRole(e.Caller, caller.Reader)
	}
	if err == nil && r.Method == http.MethodGet {
		cursor, err = g.searcher.Resume(ctx, r)
	}
	if err != nil || !g.parts.Policy.JudgesRequests() {
		return cursor, err
	}
	c, err := e.Judge.Caller(ctx)
	if err != nil {
		return nil, err
	}
	reasons, err := g.parts.Policy.DenyRequest(ctx, c, policy.Request{Method: r.Method, Interaction: string(r.Kind), Type: r.Type, Params: r.Query})
	if err == nil && len(reasons) > 0 {
		err = fhir.Forbidden("site-deny-request", "The site's policy refuses this request: %s", strings.Join(reasons, "; "))
	}
	return cursor, err
}

func needRole(c *caller.Caller, roles ...string) error {
	if slices.ContainsFunc(roles, c.Has) {
		return nil
	}
	return fhir.Forbidden("role-missing", "This needs the role %s.", strings.Join(roles, " or "))
}
