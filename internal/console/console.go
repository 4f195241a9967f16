// Package console is the privacy officer's page. It is rendered here, and runs no
// script. docs/console.md describes it.
package console

import (
	"cmp"
	"context"
	"crypto/subtle"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/seal"
)

const (
	home    = "/console"
	maxForm = 16 << 10
)

// Options configure a Console.
type Options struct {
	gateway.Parts
	SignIn SignIn
	People *optout.Service
	// Backlog is the number of audit events that wait for remote sinks.
	Backlog func() int64
	// AuditBeforeWrites is the gateway's setting of that name.
	AuditBeforeWrites bool
	// Purposes are the site's own purpose codes.
	Purposes []string
	Zone     *time.Location
}

// Console serves the pages under /console. It is safe for concurrent use.
type Console struct {
	Options
	provider *provider
}

// New checks the options. It contacts nothing.
func New(o Options) (*Console, error) {
	o.Log, o.Zone = cmp.Or(o.Log, slog.New(slog.DiscardHandler)), cmp.Or(o.Zone, time.UTC)
	p, err := newProvider(o.SignIn)
	if err != nil {
		return nil, err
	}
	o.Sealer = cmp.Or(o.Sealer, seal.New(o.Store))
	return &Console{Options: o, provider: p}, nil
}

type serve = func(context.Context, exchange.Call) (*exchange.Answer, error)

// route is Public, since the gateway's own credentials count for nothing here: a
// browser lends its client certificate to any site, and allow_anonymous names nobody.
func route(pattern string, handle serve) exchange.Route {
	return exchange.Route{Pattern: pattern, Public: true, MaxBody: maxForm, Fault: failure,
		Serve: func(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
			call.Access.Request = call.Request.Method + " " + call.Origin + call.Request.URL.Path // the query may hold a sign-in's code
			return handle(ctx, call)
		}}
}

// Off is the route of a gateway without a console.
func Off() []exchange.Route {
	off := func(context.Context, exchange.Call) (*exchange.Answer, error) {
		return render(http.StatusNotFound, "off", frame{Title: "The console is off"})
	}
	return []exchange.Route{route("GET "+home, off), route("GET "+home+"/", off)}
}

// Routes are the console's pages and forms.
func (c *Console) Routes() []exchange.Route {
	return []exchange.Route{
		route("GET "+callbackPath, c.finishSignIn),
		route("GET "+home+"/signed-out", func(context.Context, exchange.Call) (*exchange.Answer, error) {
			return render(http.StatusOK, "signed-out", frame{Title: "Signed out"})
		}),
		route("GET "+home+"/{$}", func(context.Context, exchange.Call) (*exchange.Answer, error) { return redirect(home), nil }),
		route("GET "+home+"/", func(context.Context, exchange.Call) (*exchange.Answer, error) {
			return nil, fhir.Refuse(http.StatusNotFound, "path-unknown", "The console has no such page.")
		}),
		route("GET "+home, c.signedIn("console-search", c.showPeople)),
		route("GET "+home+"/person", c.signedIn("console-person", c.showPerson)),
		route("GET "+home+"/matches", c.signedIn("console-matches", c.showMatches)),
		route("GET "+home+"/health", c.signedIn("console-health", c.showHealth)),
		route("POST "+home+"/search", c.signedIn("console-form", c.search)),
		route("POST "+home+"/ask", c.signedIn("console-form", c.ask)),
		route("POST "+home+"/opt-out", c.signedIn("console-form", c.changing(c.optOut))),
		route("POST "+home+"/opt-out-described", c.signedIn("console-form", c.changing(c.optOutDescribed))),
		route("POST "+home+"/opt-in", c.signedIn("console-form", c.changing(c.optIn))),
		route("POST "+home+"/decide", c.signedIn("console-form", c.changing(c.decide))),
		route("POST "+home+"/sign-out", c.signedIn("console-sign-out", c.signOut)),
	}
}

// A visit is one request of an officer who is signed in.
type visit struct {
	exchange.Call
	secret secret
	form   url.Values
	view   view
}

type page func(context.Context, *visit) (*exchange.Answer, error)

// signedIn lets a request through to a page, and has it audited as kind.
func (c *Console) signedIn(kind string, show page) serve {
	return func(ctx context.Context, call exchange.Call) (answer *exchange.Answer, err error) {
		v, posted := &visit{Call: call}, call.Request.Method == http.MethodPost
		v.secret, err = c.resume(ctx, call)
		if err != nil && !posted && fhir.AsRefusal(err).Status == http.StatusUnauthorized {
			return c.beginSignIn(ctx, call)
		}
		call.Audit(kind, call.Caller, "", nil)
		if err = cmp.Or(checkSource(call.Request), err); err != nil {
			return nil, err
		}
		if posted {
			if v.form, err = url.ParseQuery(string(call.Body)); err != nil {
				return nil, fhir.Invalid("form-invalid", "The form could not be read.")
			}
			if subtle.ConstantTimeCompare([]byte(v.form.Get("proof")), []byte(v.secret.proof())) != 1 {
				return nil, fhir.Forbidden("request-forged", "This form is from an earlier session, or is not the console's. Nothing was changed.")
			}
		} else if err := c.open(ctx, v); err != nil {
			return nil, err
		}
		return show(ctx, v)
	}
}

// checkSource goes by what browsers say of a request, which no page can alter.
// Another site may link to the console, and do nothing else.
func checkSource(r *http.Request) error {
	site, destination := r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Sec-Fetch-Dest")
	if destination != "" && destination != "document" || r.Method == http.MethodPost && site != "" && site != "same-origin" {
		return fhir.Forbidden("request-forged", "This request came from another site, and not from the console. Nothing was changed.")
	}
	return nil
}

// changing does for the console's writes what the gateway does for a route that it authenticates.
func (c *Console) changing(change page) page {
	return func(ctx context.Context, v *visit) (*exchange.Answer, error) {
		if c.AuditBeforeWrites {
			access := v.Access
			access.Kind, access.Caller, access.Status = "begun", v.Caller, http.StatusAccepted
			if err := v.Recorder(ctx, &access, false); err != nil {
				return nil, err
			}
		}
		return change(ctx, v)
	}
}
