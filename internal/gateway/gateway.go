// Package gateway is the HTTP handler: it takes each request through the
// pipeline, and hands it to the package that serves its interaction.
package gateway

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/bulk"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/rewrite"
	"github.com/consentgate/consentgate/internal/seal"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/upstream"
	"github.com/consentgate/consentgate/internal/write"
)

// Parts are what a Gateway is made of.
type Parts struct {
	Server   *upstream.Server
	Store    consentstore.Store
	Index    *indexer.Index
	Policy   *policy.Engine
	Enforcer *enforce.Enforcer
	Callers  *caller.Authenticator
	// Partners, if set, recognises client certificates. It returns nil for one that is no partner's.
	Partners func(*http.Request) (*caller.Caller, error)
	Trail    Trail
	// BreakGlass, if set, is called for each patient whose data is released for that purpose.
	BreakGlass func()
	Routes     []exchange.Route
	Log        *slog.Logger
	Admission  Admission
	Processing exchange.Processing
}

// Settings are the site's choices. A zero value takes the default.
// docs/configuration.md describes each.
type Settings struct {
	BasePath          string // "" is /fhir, and "/" the root
	PublicURL         string // the origin, without the base path
	Conceal           bool
	ForwardToken      bool
	AuditBeforeWrites bool
	PinnedTotal       bool
	CORSOrigins       []string
	RecorderTypes     []string
	ConsentProfile    string
	Operations        map[string]string // to the role that each needs
	MaxRequestSize    int64
	MaxPageQueries    int
	MaxCount          int
}

// Gateway serves the gateway's routes, and answers 404 to every other path.
type Gateway struct {
	parts    Parts
	settings Settings
	searcher *search.Searcher
	writer   *write.Writer
	exporter *bulk.Exporter
	rewriter *rewrite.Rewriter
	routes   *router
	metadata metadata
	recorder recorder
}

// New puts a Gateway together. It decides nothing until the Index runs.
func New(p Parts, s Settings) *Gateway {
	p.Log = cmp.Or(p.Log, slog.New(slog.DiscardHandler))
	s.BasePath = BasePath(s.BasePath)
	s.MaxRequestSize = cmp.Or(s.MaxRequestSize, 64<<20)
	sealer := seal.New(p.Store)
	searcher := &search.Searcher{
		Sealer: sealer, MaxPageQueries: cmp.Or(s.MaxPageQueries, 200), MaxCount: cmp.Or(s.MaxCount, 10_000), PinnedTotal: s.PinnedTotal,
	}
	storage := http.DefaultTransport.(*http.Transport).Clone()
	storage.ResponseHeaderTimeout = time.Minute
	g := &Gateway{
		parts: p, settings: s, searcher: searcher,
		writer:   &write.Writer{Index: p.Index, Searcher: searcher, Reserved: s.RecorderTypes, Profile: s.ConsentProfile},
		exporter: &bulk.Exporter{Sealer: sealer, Storage: &http.Client{Transport: storage}},
		rewriter: rewrite.New(p.Server.Bases()),
		recorder: recorder{trail: p.Trail, breakGlass: p.BreakGlass, announce: s.AuditBeforeWrites},
	}
	g.routes = g.newRoutes()
	return g
}

// BasePath is the setting in the form that URLs are built from.
func BasePath(setting string) string {
	return strings.TrimRight("/"+strings.TrimLeft(cmp.Or(setting, "/fhir"), "/"), "/")
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if g.cors(w, r) {
		return
	}
	path, isFHIR := strings.CutPrefix(r.URL.EscapedPath(), g.settings.BasePath)
	if isFHIR = isFHIR && (path == "" || path[0] == '/'); !isFHIR || g.isRoute(r, path) {
		g.routes.ServeHTTP(w, r)
		return
	}
	g.serve(w, r, func(ctx context.Context, e *exchange.Exchange, out *reply) (*exchange.Answer, error) {
		return g.pipeline(ctx, e, r, path, out)
	})
}

type handler func(context.Context, *exchange.Exchange, *reply) (*exchange.Answer, error)

// serve runs a handler, and sends its answer or its error.
func (g *Gateway) serve(w http.ResponseWriter, r *http.Request, handle handler) {
	e := &exchange.Exchange{Server: g.parts.Server, Conceal: g.settings.Conceal, Recorder: g.recorder.record, Processing: g.parts.Processing}
	out := &reply{w: w, r: r, rewriter: g.rewriter, fault: exchange.AnswerTo}
	origin, err := g.origin(r)
	e.Public = origin + g.settings.BasePath
	e.Bases, out.public = append(g.parts.Server.Bases(), e.Public), e.Public
	e.Access = audit.Access{
		Kind: "operation", ClientAddress: r.RemoteAddr, RequestID: r.Header.Get("X-Request-Id"), Gateway: e.Public,
		Request: r.Method + " " + origin + r.RequestURI, Revision: g.parts.Policy.Revision(),
	}

	var answer *exchange.Answer
	if err == nil {
		answer, err = handle(r.Context(), e, out)
	}
	if err == nil {
		err = out.send(answer)
	}
	if err != nil {
		g.report(r.Context(), err)
		if out.started {
			panic(http.ErrAbortHandler) // or the client would take a part for the whole
		}
		_ = out.send(out.fault(err)) // it fails only if the client has gone
	}
	e.Release()
}

// report logs a Refusal's reason and cause, and never its message, which may quote the request.
func (g *Gateway) report(ctx context.Context, err error) {
	if ctx.Err() != nil || exchange.Status(err) != 0 {
		return
	}
	r, level := fhir.AsRefusal(err), slog.LevelDebug
	attrs := []any{"status", r.Status, "reason", r.Reason, "cause", r.Cause}
	if r.Status >= http.StatusInternalServerError {
		level, attrs = slog.LevelError, append(attrs, "message", r.Message)
	}
	g.parts.Log.Log(ctx, level, "refused a request", attrs...)
}

// origin is the gateway's URL without a path.
func (g *Gateway) origin(r *http.Request) (string, error) {
	if g.settings.PublicURL != "" {
		return g.settings.PublicURL, nil
	}
	host := r.Host
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr); ok && host == "" {
		host = local.String()
	}
	// The host goes into JSON as it is.
	if strings.ContainsFunc(host, func(c rune) bool { return !fhir.ValidID("a"+string(c)) && !strings.ContainsRune(":[]", c) }) {
		return "", fhir.Invalid("host-invalid", "The Host header is not a host name.")
	}
	if r.TLS != nil {
		return "https://" + host, nil
	}
	return "http://" + host, nil
}
