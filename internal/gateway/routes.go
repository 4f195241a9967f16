package gateway

import (
	"cmp"
	"context"
	"net/http"
	"path"
	"strings"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
)

// Observing is the warning of observe mode.
const Observing = "WARNING: OBSERVE MODE IS ON. Consents are not enforced, and opted-out patients' data is released."

// router holds the routes beside the FHIR API.
type router struct {
	mux      *http.ServeMux
	fallback http.Handler
}

func (g *Gateway) newRoutes() *router {
	plain := func(handle func(context.Context) (*exchange.Answer, error)) routed {
		return func(w http.ResponseWriter, r *http.Request) {
			g.serve(w, r, func(ctx context.Context, _ *exchange.Exchange, _ *reply) (*exchange.Answer, error) {
				return handle(ctx)
			})
		}
	}
	healthy := &exchange.Answer{Status: http.StatusOK, Header: http.Header{"Content-Type": {"text/plain; charset=utf-8"}}, Body: []byte("ok\n")}
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", plain(func(context.Context) (*exchange.Answer, error) { return healthy, nil }))
	mux.Handle("GET /readyz", plain(func(ctx context.Context) (*exchange.Answer, error) {
		if err := cmp.Or(g.recorder.catchUp(ctx), g.parts.Index.Ready(ctx)); err != nil {
			return exchange.AnswerTo(err), nil // the index logs the cause, once
		}
		ready := *healthy
		ready.Header = healthy.Header.Clone()
		ready.Header.Set("Consentgate-Index", g.parts.Index.Health(ctx).Mode)
		if g.parts.Observe {
			ready.Header.Set("Consentgate-Observe", "true")
			ready.Body = []byte("ok\n" + Observing + "\n")
		}
		return &ready, nil
	}))
	mux.Handle("GET "+g.settings.BasePath+"/.well-known/smart-configuration", plain(g.smartConfiguration))
	for _, route := range g.parts.Routes {
		mux.Handle(route.Pattern, g.route(route))
	}
	return &router{mux, plain(func(context.Context) (*exchange.Answer, error) {
		return nil, fhir.Refuse(http.StatusNotFound, "path-unknown",
			"The gateway has no route for this method and path. The FHIR API is under %s/.", g.settings.BasePath)
	})}
}

// has reports whether a route takes the request as it is. The mux would answer
// others itself, with a redirect or in plain text.
func (rt *router) has(r *http.Request) bool {
	if clean := path.Clean(r.URL.Path); clean != strings.TrimSuffix(r.URL.Path, "/") {
		return false
	}
	handler, _ := rt.mux.Handler(r)
	_, ours := handler.(routed)
	return ours
}

type routed func(http.ResponseWriter, *http.Request)

func (f routed) ServeHTTP(w http.ResponseWriter, r *http.Request) { f(w, r) }

func (rt *router) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if rt.has(r) {
		rt.mux.ServeHTTP(w, r)
	} else {
		rt.fallback.ServeHTTP(w, r)
	}
}

// isRoute reports whether a path under the base is one of the other routes.
func (g *Gateway) isRoute(r *http.Request, below string) bool {
	return len(below) > 1 && (below[1] > 'Z' || below[1] == '.' || strings.Contains(below, "/optout")) && g.routes.has(r)
}

func (g *Gateway) route(route exchange.Route) routed {
	return func(w http.ResponseWriter, r *http.Request) {
		g.serve(w, r, func(ctx context.Context, e *exchange.Exchange, out *reply) (*exchange.Answer, error) {
			out.negotiate(r.URL.Query())
			if route.Fault != nil {
				out.fault = route.Fault
			}
			e.Access.Kind = cmp.Or(route.Audit, e.Access.Kind)
			answer, err := g.call(ctx, e, r, route)
			if route.Public && route.Audit == "" && !e.Noted() {
				return answer, err
			}
			return record(ctx, e, nil, answer, err)
		})
	}
}

func (g *Gateway) call(ctx context.Context, e *exchange.Exchange, r *http.Request, route exchange.Route) (*exchange.Answer, error) {
	if !route.Public {
		if err := g.authenticate(e, r); err != nil {
			return nil, err
		}
		if err := needRole(e.Caller, route.Roles...); err != nil {
			return nil, err
		}
		if e.Caller.ForOnePatient() {
			return nil, fhir.Forbidden("token-limit", "A token for one patient works on the FHIR API alone.")
		}
	}
	var err error
	if route.Public || r.Method == http.MethodGet && !route.Changes {
		err = g.recorder.catchUp(ctx)
	} else {
		err = g.recorder.beforeChange(ctx, e)
	}
	if err != nil {
		return nil, err
	}
	body, err := readBody(r, min(cmp.Or(route.MaxBody, g.settings.MaxRequestSize), g.settings.MaxRequestSize))
	if err != nil {
		return nil, err
	}
	return route.Serve(ctx, exchange.Call{Exchange: e, Request: r, Body: body, Origin: strings.TrimSuffix(e.Public, g.settings.BasePath)})
}
