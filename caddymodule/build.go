package caddymodule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // for time_zone, on machines without zone files

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap/exp/zapslog"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/textfile"
	"github.com/consentgate/consentgate/internal/upstream"
)

// build makes the gateway's parts from the settings.
func (h *handler) build(ctx caddy.Context) (err error) {
	p := gateway.Parts{Log: logger(ctx), Observe: h.Observe, Memory: buffer.NewBudget(cmp.Or(h.MemoryBudget, gateway.DefaultMemoryBudget))}
	if p.Server, err = h.server(ctx); err != nil {
		return err
	}
	bases := h.withOwnBase(p.Server.Bases())
	if p.Callers, err = h.authenticator(p.Log); err != nil {
		return err
	}
	if p.Policy, err = h.policy(bases); err != nil {
		return err
	}
	if err := h.addIndex(ctx, &p, bases); err != nil {
		return err
	}
	p.Enforcer = enforce.New(p.Index, p.Policy, h.ReleaseUnattributed)
	for _, add := range []func(caddy.Context, *gateway.Parts) error{
		h.addAccess, h.addPartners, h.addServices, h.addWaivers, h.addMetrics, h.addPolicyWatch, h.addExplain, h.addProcessors, h.addConsole,
	} {
		if err := add(ctx, &p); err != nil {
			return err
		}
	}

	origins := slices.DeleteFunc(slices.Clone(h.CORSOrigins), func(origin string) bool { return origin == "none" })
	if h.CORSOrigins == nil && h.AllowAnonymous == nil {
		origins = []string{"*"}
	}
	h.parts, h.gateway = p, gateway.New(p, gateway.Settings{
		BasePath: h.BasePath, PublicURL: h.publicURL(), CORSOrigins: origins, ForwardToken: h.ForwardToken,
		Conceal: h.Conceal, PinnedTotal: h.PinnedTotal, ConsentProfile: h.ConsentProfile, AuditBeforeWrites: h.Audit.Durable,
		RecorderTypes: h.RecorderTypes, Operations: h.AllowOperations,
		MaxRequestSize: h.MaxRequestSize, MaxPageQueries: h.MaxPageQueries, MaxCount: h.MaxCount,
	})
	return nil
}

func (s *settings) publicURL() string { return strings.TrimRight(s.PublicURL, "/") }

// withOwnBase adds the gateway's base, if public_url gives it, to the server's.
// A reference under any of them is local.
func (s *settings) withOwnBase(bases fhir.Bases) fhir.Bases {
	if s.PublicURL == "" {
		return bases
	}
	return append(bases, s.publicURL()+gateway.BasePath(s.BasePath))
}

// logger is ctx.Slogger without its stack trace on every error.
func logger(ctx caddy.Context) *slog.Logger {
	log := ctx.Logger()
	return slog.New(zapslog.NewHandler(log.Core(), zapslog.WithName(log.Name()), zapslog.AddStacktraceAt(slog.LevelError+1)))
}

// secret fills in {env.NAME} or {file.PATH}, which keep a secret out of the
// configuration that Caddy saves.
func secret(setting string) (string, error) {
	// The Caddyfile takes {file.NAME} for a part of a request's path, unless NAME has a dot or a slash.
	setting = strings.ReplaceAll(setting, "{http.request.uri.path.file.", "{file.")
	if !strings.Contains(setting, "{env.") && !strings.Contains(setting, "{file.") {
		return setting, nil
	}
	value, err := caddy.NewReplacer().ReplaceOrErr(setting, true, true)
	if err != nil {
		return "", fmt.Errorf("a variable is unset, or a file is empty or cannot be read: %w", err)
	}
	// Blank would read as not set: for redis, each node would keep an index of its own.
	if value = strings.TrimSpace(string(textfile.Decode([]byte(value)))); value == "" {
		return "", errors.New("its variable or file holds only white space")
	}
	return value, nil
}

func (h *handler) server(ctx caddy.Context) (*upstream.Server, error) {
	base, err := upstream.ParseBase(h.Server)
	if err != nil {
		return nil, err
	}
	proxy, upstreams, err := loadProxy(ctx, base, h.ReverseProxy)
	if err != nil {
		return nil, h.wrong("reverse_proxy", err)
	}
	options := upstream.Options{
		Base: h.Server, Proxy: proxy, Timeout: time.Duration(h.ServerTimeout), MaxResponse: h.MaxResponseSize, MaxDepth: h.MaxDepth,
	}
	for _, alias := range h.ServerAliases {
		options.Aliases = append(options.Aliases, strings.TrimRight(alias, "/"))
	}
	for _, u := range upstreams {
		if !(fhir.Bases{base.String()}).Hosts(u.Dial) && !strings.ContainsAny(u.Dial, "/{") {
			options.Aliases = append(options.Aliases, base.Scheme+"://"+u.Dial+base.EscapedPath())
		}
	}
	if options.Tokens, err = h.tokens(); err != nil {
		return nil, err
	}
	return upstream.New(options)
}

// tokens is the source of the gateway's own credentials, or nil.
func (h *handler) tokens() (oauth2.TokenSource, error) {
	if h.ServerToken != "" {
		token, err := secret(h.ServerToken)
		return oauth2.StaticTokenSource(&oauth2.Token{AccessToken: token}), h.wrong("server_token", err)
	}
	o := h.ServerOAuth
	if o == nil {
		return nil, nil
	}
	clientSecret, err := secret(o.ClientSecret)
	config := clientcredentials.Config{TokenURL: o.TokenURL, ClientID: o.ClientID, ClientSecret: clientSecret, Scopes: o.Scopes, EndpointParams: url.Values{}}
	for name, value := range o.Params {
		config.EndpointParams.Set(name, value)
	}
	ctx := context.WithValue(context.Background(), oauth2.HTTPClient, &http.Client{Timeout: 15 * time.Second})
	return config.TokenSource(ctx), h.wrong("server_oauth", err)
}
