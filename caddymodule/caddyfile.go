package caddymodule

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/upstream"
)

const directive = "fhir_consent"

func init() {
	// Not RegisterHandlerDirective: a matcher would let some paths go past the gateway.
	httpcaddyfile.RegisterDirective(directive, func(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
		handler, err := parseCaddyfile(h)
		if err != nil {
			return nil, err
		}
		return h.NewRoute(nil, handler), nil
	})
	httpcaddyfile.RegisterDirectiveOrder(directive, httpcaddyfile.Before, "reverse_proxy")
}

// parseCaddyfile reads
//
//	fhir_consent SERVER_BASE_URL {
//		SETTING...
//	}
//
// Whatever is not a setting of the gateway's goes to reverse_proxy.
func parseCaddyfile(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	d, s := h.Dispenser, &settings{CaddyfileLines: map[string]string{}}
	d.Next()
	opening := d.Token()
	s.mark(directive, d)
	if !d.AllArgs(&s.Server) {
		return nil, d.Errf("%s takes the FHIR server's base URL", directive)
	}
	var proxyTokens []caddyfile.Token
	known := s.grammar()
	for d.NextBlock(0) {
		parse, ours := known[d.Val()]
		if !ours {
			proxyTokens = append(proxyTokens, d.NextSegment()...)
			continue
		}
		if _, given := s.CaddyfileLines[d.Val()]; given && !slices.Contains(repeatable, d.Val()) {
			return nil, twice(d, d.Val())
		}
		s.mark(d.Val(), d)
		if err := parse(d); err != nil {
			return nil, err
		}
	}
	if err := s.check(); err != nil {
		return nil, err
	}
	proxy, err := parseProxy(h, opening, s.Server, proxyTokens)
	if err != nil {
		return nil, err
	}
	s.ReverseProxy = caddyconfig.JSON(proxy, nil)
	return &handler{settings: *s}, nil
}

func (s *settings) mark(name string, d *caddyfile.Dispenser) {
	s.CaddyfileLines[name] = fmt.Sprintf("%s:%d", d.File(), d.Line())
}

// parseProxy has reverse_proxy read its options, with the server as its first upstream.
func parseProxy(h httpcaddyfile.Helper, opening caddyfile.Token, server string, options []caddyfile.Token) (*reverseproxy.Handler, error) {
	base, err := upstream.ParseBase(server)
	if err != nil {
		return nil, err
	}
	token := func(text string, line int) caddyfile.Token {
		return caddyfile.Token{File: opening.File, Line: line, Text: text}
	}
	tokens := []caddyfile.Token{token(directive, 0), token(base.Scheme+"://"+base.Host, 0)}
	if len(options) > 0 {
		tokens = slices.Concat(tokens, []caddyfile.Token{token("{", 0)}, options, []caddyfile.Token{token("}", 1<<30)})
	}
	proxy := new(reverseproxy.Handler)
	if err := proxy.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens)); err != nil {
		return nil, err
	}
	if len(proxy.Upstreams) > 1 && slices.ContainsFunc(proxy.Upstreams[1:], func(u *reverseproxy.Upstream) bool { return u.Dial == proxy.Upstreams[0].Dial }) {
		proxy.Upstreams = proxy.Upstreams[1:] // `to` names it again
	}
	return proxy, proxy.FinalizeUnmarshalCaddyfile(h)
}

var repeatable = []string{
	"jwt", "partner", "processor", "server_alias", "allow_operation", "consent_category", "purpose", "release_unattributed", "recorder_types", "cors_origins",
}

func (s *settings) grammar() grammar {
	all := grammar{
		"server_alias":   words(&s.ServerAliases),
		"server_token":   word(&s.ServerToken),
		"server_oauth":   s.parseOAuth,
		"forward_token":  flag(&s.ForwardToken),
		"server_timeout": duration(&s.ServerTimeout),

		"base_path":    word(&s.BasePath),
		"public_url":   word(&s.PublicURL),
		"cors_origins": words(&s.CORSOrigins),

		"partner":         s.parsePartner,
		"allow_anonymous": words(&s.AllowAnonymous),
		"recorder_types":  words(&s.RecorderTypes),
		"allow_operation": s.parseOperation,

		"release_unattributed": words(&s.ReleaseUnattributed),
		"observe":              flag(&s.Observe),
		"conceal":              flag(&s.Conceal),
		"pinned_total":         flag(&s.PinnedTotal),

		"consent_profile": word(&s.ConsentProfile),
		"optout":          block(s.optOutGrammar()),
		"xcpd":            block(s.xcpdGrammar()),
		"token_service":   s.parseTokenService,
		"audit_file":      word(&s.Audit.File),
		"audit":           block(s.auditGrammar()),

		"max_request_size":  size(&s.MaxRequestSize),
		"max_response_size": size(&s.MaxResponseSize),
		"memory_budget":     size(&s.MemoryBudget),
		"max_depth":         count(&s.MaxDepth),
		"max_page_queries":  count(&s.MaxPageQueries),
		"max_count":         count(&s.MaxCount),
	}
	for _, part := range []grammar{s.callerGrammar(), s.storeGrammar(), s.indexGrammar(), s.policyGrammar(), s.processorGrammar(), s.consoleGrammar()} {
		maps.Copy(all, part)
	}
	return all
}

func (s *settings) parseOAuth(d *caddyfile.Dispenser) error {
	o := new(oauthSettings)
	s.ServerOAuth = o
	if err := word(&o.TokenURL)(d); err != nil {
		return err
	}
	return grammar{
		"client_id": word(&o.ClientID), "client_secret": word(&o.ClientSecret), "scope": words(&o.Scopes), "param": pair(&o.Params),
	}.block(d)
}

func (s *settings) parseOperation(d *caddyfile.Dispenser) error {
	args := append(d.RemainingArgs(), "")
	if len(args) < 2 || len(args) > 3 {
		return d.Err("allow_operation takes an operation, and the role that it needs if that is not Reader")
	}
	if s.AllowOperations[args[0]] != "" {
		return twice(d, "allow_operation "+args[0])
	}
	if s.AllowOperations == nil {
		s.AllowOperations = map[string]string{}
	}
	s.AllowOperations[args[0]] = cmp.Or(args[1], caller.Reader)
	return nil
}
