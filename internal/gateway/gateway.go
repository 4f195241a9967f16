// Package gateway is the HTTP handler: it takes each request through the
// pipeline, and hands it to the package that serves its interaction.
package gateway

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/bulk"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/metrics"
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
	// Sealer, Meter and Memory are optional.
	Sealer *seal.Sealer
	Meter  *metrics.Meter
	Memory *buffer.Budget
	// Observe says that the Enforcer withholds nothing for Consents' sake.
	Observe    bool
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
	record   exchange.Recorder
}

// DefaultMemoryBudget is in bytes.
const DefaultMemoryBudget = 1 << 30

// New puts a Gateway together. It decides nothing until the Index runs.
func New(p Parts, s Settings) *Gateway {
	p.Log = cmp.Or(p.Log, slog.New(slog.DiscardHandler))
	s.BasePath = BasePath(s.BasePath)
	s.MaxRequestSize = cmp.Or(s.MaxRequestSize, 64<<20)
	p.Memory = cmp.Or(p.Memory, buffer.NewBudget(DefaultMemoryBudget))
	sealer := cmp.Or(p.Sealer, seal.New(p.Store))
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
		recorder: recorder{trail: p.Trail, meter: p.Meter, announce: s.AuditBeforeWrites},
	}
	g.routes, g.record = g.newRoutes(), g.recorder.record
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
	tab := &upstream.Tab{RequestID: identify(w, r), Memory: buffer.Share{Budget: g.parts.Memory}}
	defer tab.Memory.Close()
	r = r.WithContext(tab.Context(r.Context()))
	path, isFHIR := strings.CutPrefix(r.URL.EscapedPath(), g.settings.BasePath)
	if isFHIR = isFHIR && (path == "" || path[0] == '/'); !isFHIR || g.isRoute(r, path) {
		g.routes.ServeHTTP(w, r)
		return
	}
	g.serve(w, r, func(ctx context.Context, e *exchange.Exchange, out *reply) (*exchange.Answer, error) {
		e.Piecewise = r.Method == http.MethodGet // so not the entries of a batch
		return g.pipeline(ctx, e, r, path, out)
	})
}
