// Package gatewaytest starts gateways inside a test, without Caddy.
package gatewaytest

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/label"
	"github.com/consentgate/consentgate/internal/metrics"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	// ServerHost is the address of a FHIR server that is given as a Handler.
	ServerHost = "backend.internal:8080"
	// EIDSystem is CRISP's.
	EIDSystem = "https://api.crisphealth.org/definitions/identifier/eid"
	audience  = "https://gateway.test/fhir"
	issuerURL = "https://issuer.test"
)

// Options describe a gateway. Only its FHIR server is needed.
type Options struct {
	// Handler is a FHIR server in this process, with its base at /fhir.
	Handler http.Handler
	// Upstream.Base names a server to reach over the network instead.
	Upstream upstream.Options
	Store    consentstore.Store
	Index    indexer.Options
	Policy   policy.Options
	Settings gateway.Settings
	// Trail takes the place of the audit file.
	Trail    gateway.Trail
	Partners func(*http.Request) (*caller.Caller, error)
	// ReleaseUnattributed is the setting of that name.
	ReleaseUnattributed []string
	// Routes makes the services beside the FHIR API. It runs before the index does.
	Routes func(gateway.Parts) []exchange.Route
	// Adjust changes the parts before Routes sees them.
	Adjust func(*gateway.Parts)
	// Idle leaves the index to the test, or to another gateway on the same Store.
	Idle bool
}

// Gateway is a running gateway on loopback.
type Gateway struct {
	gateway.Parts
	URL       string // the origin
	Handler   http.Handler
	auditFile string
	t         testing.TB
}

var (
	tokens        = sync.OnceValues(func() (*issuer.Issuer, error) { return issuer.New(issuerURL) })
	labels        = sync.OnceValues(func() (*label.Service, error) { return label.New(label.Options{}) })
	enginesByName sync.Map // compiling Rego is most of a start
)

func must[T any](t testing.TB, get func() (T, error)) T {
	t.Helper()
	value, err := get()
	if err != nil {
		t.Fatal(err)
	}
	return value
}

// Start starts a gateway, and waits until it is ready unless it is Idle.
func Start(t testing.TB, o Options) *Gateway {
	t.Helper()
	auditFile := filepath.Join(t.TempDir(), "audit.ndjson")
	p := gateway.Parts{Store: o.Store, Log: o.Index.Log, Meter: metrics.New(), Partners: o.Partners}
	if p.Trail = o.Trail; p.Trail == nil {
		trail := must(t, func() (*audit.Trail, error) {
			return audit.Open(audit.Settings{File: auditFile}, t.TempDir(), slog.New(slog.DiscardHandler))
		})
		t.Cleanup(func() { trail.Close() })
		p.Trail = trail
	}
	if p.Store == nil {
		p.Store = consentstore.NewMemory()
	}
	p.Server = must(t, func() (*upstream.Server, error) { return upstream.New(reach(t, o)) })
	p.Policy = engine(t, o.Policy)
	keys := filepath.Join(t.TempDir(), "jwks.json")
	if err := os.WriteFile(keys, must(t, tokens).JWKS(), 0o600); err != nil {
		t.Fatal(err)
	}
	p.Callers = must(t, func() (*caller.Authenticator, error) {
		return caller.NewAuthenticator(caller.Options{Issuers: []caller.Issuer{{URL: issuerURL, Audiences: []string{audience}, JWKSFile: keys}}})
	})
	o.Index.Server, o.Index.Store, o.Index.Bases = p.Server, p.Store, p.Server.Bases()
	o.Index.EIDSystem = cmp.Or(o.Index.EIDSystem, EIDSystem)
	p.Index = indexer.New(o.Index)
	p.Enforcer = enforce.New(p.Index, p.Policy, o.ReleaseUnattributed)
	if o.Adjust != nil {
		o.Adjust(&p)
	}
	if o.Routes != nil {
		p.Routes = o.Routes(p)
	}
	server := httptest.NewServer(gateway.New(p, o.Settings))
	t.Cleanup(server.Close)
	g := &Gateway{Parts: p, URL: server.URL, auditFile: auditFile, Handler: server.Config.Handler, t: t}
	if !o.Idle {
		ctx, stop := context.WithCancel(context.Background())
		var running sync.WaitGroup
		running.Go(func() { p.Index.Run(ctx) })
		t.Cleanup(func() {
			stop()
			running.Wait()
		})
		Eventually(t, "the index is ready", func() bool { return p.Index.Trusted(ctx) == nil })
	}
	return g
}

func reach(t testing.TB, o Options) upstream.Options {
	if o.Handler != nil {
		o.Upstream.Base, o.Upstream.Proxy = "http://"+ServerHost+"/fhir", upstream.Handler(o.Handler)
		return o.Upstream
	}
	base := must(t, func() (*url.URL, error) { return url.Parse(o.Upstream.Base) })
	o.Upstream.Proxy = func(w http.ResponseWriter, r *http.Request) (failure error) {
		proxy := httputil.ReverseProxy{
			Rewrite:      func(p *httputil.ProxyRequest) { p.Out.URL.Scheme, p.Out.URL.Host = base.Scheme, base.Host },
			ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err },
		}
		// Without a server in the context, the proxy keeps quiet about a body that is cut short.
		proxy.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), http.ServerContextKey, new(http.Server))))
		return failure
	}
	return o.Upstream
}

func engine(t testing.TB, o policy.Options) *policy.Engine {
	name := fmt.Sprintf("%+v", o)
	if e, ok := enginesByName.Load(name); ok {
		return e.(*policy.Engine)
	}
	o.Labels = cmp.Or(o.Labels, must(t, labels))
	e := must(t, func() (*policy.Engine, error) { return policy.New(o) })
	enginesByName.Store(name, e)
	return e
}

// Eventually waits until a condition holds. The limit is generous, since it is
// only there to end a test that has failed.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Events are the AuditEvents recorded so far.
func (g *Gateway) Events() (events []gjson.Result) {
	for line := range bytes.Lines(must(g.t, func() ([]byte, error) { return os.ReadFile(g.auditFile) })) {
		events = append(events, gjson.ParseBytes(line))
	}
	return events
}

// As returns a client with these roles.
func (g *Gateway) As(roles ...string) *Client { return g.With(map[string]any{"roles": roles}) }

// With returns a client whose token has these claims.
func (g *Gateway) With(claims map[string]any) *Client {
	all := map[string]any{"sub": "tester", "aud": audience}
	maps.Copy(all, claims)
	return &Client{T: g.t, Origin: g.URL, Token: must(g.t, tokens).Token(all)}
}
