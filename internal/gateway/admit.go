package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/smart"
)

// Admission holds the site's choices on who is let in.
type Admission struct {
	// AuditHeaders names the user to the FHIR server, as Azure's audit log takes it.
	AuditHeaders bool
	// SMART is what apps are told about signing in, or nil.
	SMART *smart.Configuration
}

var tracing = [...]string{"X-Request-Id", "X-Correlation-Id", "Traceparent", "Tracestate"}

// authenticate fills in who is asking.
func (g *Gateway) authenticate(e *exchange.Exchange, r *http.Request) (err error) {
	if g.parts.Partners != nil && r.TLS != nil && len(r.TLS.PeerCertificates) > 0 && r.Header["Authorization"] == nil && !g.parts.Callers.Proxied(r) {
		e.Caller, err = g.parts.Partners(r)
	}
	if e.Caller == nil && err == nil {
		e.Caller, err = g.parts.Callers.Authenticate(r)
	}
	if err != nil {
		return err
	}
	e.Judge = g.parts.Enforcer.For(e.Caller, e.Bases)
	e.Access.Revision = e.Judge.Policy.Revision()
	e.Header = http.Header{}
	if g.parts.Admission.AuditHeaders {
		addAuditHeaders(e.Header, e.Caller, r.RemoteAddr)
	}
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

// admit applies the scopes, the roles and the site's request rule. Package write has the roles for writes.
func (g *Gateway) admit(ctx context.Context, e *exchange.Exchange, r *interaction.Request) (cursor *search.Cursor, err error) {
	e.Judge.Serve(r)
	if err := g.admitScopes(ctx, e, r); err != nil {
		return nil, err
	}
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
	if err != nil || !e.Judge.Policy.JudgesRequests() {
		return cursor, err
	}
	c, err := e.Judge.Caller(ctx)
	if err != nil {
		return nil, err
	}
	reasons, err := e.Judge.Policy.DenyRequest(ctx, c, policy.Request{Method: r.Method, Interaction: string(r.Kind), Type: r.Type, Params: r.Query})
	if err == nil && len(reasons) > 0 {
		err = fhir.Forbidden("site-deny-request", "The site's policy refuses this request: %s", strings.Join(reasons, "; "))
	}
	return cursor, err
}

func needRole(c *caller.Caller, roles ...string) error {
	if slices.ContainsFunc(roles, c.Has) {
		return nil
	}
	if c.Scopes != nil && (slices.Contains(roles, caller.Reader) || slices.Contains(roles, caller.Writer)) {
		return fhir.Forbidden("scope-missing", "The token's SMART scopes, which take the place of Reader and Writer, do not allow this.")
	}
	return fhir.Forbidden("role-missing", "This needs the role %s.", strings.Join(roles, " or "))
}

// addAuditHeaders never copies: no header of the client's passes unless it is named.
func addAuditHeaders(header http.Header, c *caller.Caller, address string) {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	for name, value := range map[string]string{
		"Userid": cmp.Or(c.User.Name, c.Subject), "Tenant": cmp.Or(c.User.Tenant, c.Issuer), "Source": address, "Proxy": "consentgate",
	} {
		if value != "" {
			header["X-Ms-Azurefhir-Audit-"+name] = []string{headerText(value)}
		}
	}
}

// headerText percent-encodes what a header cannot hold, within Azure's limit on its length.
func headerText(text string) string {
	const limit = 2048
	out := make([]byte, 0, len(text))
	for _, c := range []byte(text) {
		if c <= ' ' || c > '~' || c == '%' {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out[:min(len(out), limit)])
}
