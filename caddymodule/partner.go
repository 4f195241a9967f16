package caddymodule

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"net"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/partner"
)

func (s *settings) parsePartner(d *caddyfile.Dispenser) error {
	var p partner.Settings
	if err := word(&p.Name)(d); err != nil {
		return err
	}
	s.mark("partner "+p.Name, d)
	err := grammar{
		"certificate": word(&p.Certificate), "ca": word(&p.CA), "subject": word(&p.Subject), "roles": words(&p.Roles),
		"organization": word(&p.Organization), "purposes": words(&p.Purposes), "rate_limit": word(&p.RateLimit),
	}.block(d)
	s.Partners = append(s.Partners, p)
	return err
}

// addPartners lets other exchanges sign in by client certificate.
func (h *handler) addPartners(ctx caddy.Context, p *gateway.Parts) error {
	if len(h.Partners) == 0 {
		return nil
	}
	registry := &partner.Registry{PassStrangers: len(h.AllowAnonymous) > 0}
	for _, settings := range h.Partners {
		if err := registry.Add(settings); err != nil {
			return h.wrong("partner "+settings.Name, err)
		}
	}
	p.Partners = registry.Authenticate
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		if askForCertificates(server); len(server.TLSConnPolicies) == 0 {
			p.Log.Warn("partners cannot sign in on this listener, which has no TLS", "listen", server.Listen)
		}
	}
	return nil
}

// askForCertificates has the gateway's hosts ask for a client certificate, and
// not require one. Caddy provisions a server's handlers after automatic HTTPS has
// made its TLS policies, and before it builds them, so they can still change.
//
// A policy from the Caddyfile adapter would not do: it turns TLS on for a plain
// site, clashes with the user's own client_auth, and cannot come from inside
// `handle`. Strict SNI is not needed, since every request's certificate is checked.
func askForCertificates(server *caddyhttp.Server) {
	hosts := gatewayHosts(server.Routes)
	var policies caddytls.ConnectionPolicies
	for _, policy := range server.TLSConnPolicies {
		request := &caddytls.ClientAuthentication{Mode: "request"}
		if policy.ClientAuthentication == nil && hosts == nil {
			policy.ClientAuthentication = request
		}
		// Other sites may share the policy, and their visitors should see no prompt.
		if names := covered(policy, hosts); policy.ClientAuthentication == nil && names != nil {
			ours := *policy
			ours.ClientAuthentication, ours.MatchersRaw = request, caddy.ModuleMap{"sni": caddyconfig.JSON(names, nil)}
			for name, matcher := range policy.MatchersRaw {
				if name != "sni" {
					ours.MatchersRaw[name] = matcher
				}
			}
			policies = append(policies, &ours)
		}
		policies = append(policies, policy)
	}
	server.TLSConnPolicies = policies
}

// gatewayHosts are the server names of the routes that hold a gateway, or nil for any name.
func gatewayHosts(routes caddyhttp.RouteList) (hosts []string) {
	for _, route := range routes {
		if !slices.ContainsFunc(route.HandlersRaw, func(raw json.RawMessage) bool { return bytes.Contains(raw, []byte(`"`+directive+`"`)) }) {
			continue
		}
		if len(route.MatcherSets) == 0 {
			return nil
		}
		for _, set := range route.MatcherSets {
			i := slices.IndexFunc(set, func(m any) bool { _, ok := m.(*caddyhttp.MatchHost); return ok })
			if i < 0 {
				return nil
			}
			for _, host := range *set[i].(*caddyhttp.MatchHost) {
				if hosts = append(hosts, host); net.ParseIP(host) != nil {
					hosts = append(hosts, "") // a client sends no name for an address
				}
			}
		}
	}
	return hosts
}

// covered are the names that both a policy and the hosts take in. Either may have wildcards.
func covered(policy *caddytls.ConnectionPolicy, hosts []string) (names []string) {
	var own caddytls.MatchServerName
	if json.Unmarshal(policy.MatchersRaw["sni"], &own) != nil {
		return hosts
	}
	for _, name := range slices.Concat(hosts, own) {
		if hello := (&tls.ClientHelloInfo{ServerName: name}); own.Match(hello) && caddytls.MatchServerName(hosts).Match(hello) {
			names = append(names, name)
		}
	}
	return names
}
