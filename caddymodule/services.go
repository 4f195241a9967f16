package caddymodule

import (
	"path/filepath"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/token"
)

// addServices makes what stands beside the FHIR API: opt-outs, tokens and the audit trail.
func (h *handler) addServices(ctx caddy.Context, p *gateway.Parts, public string) error {
	zone, err := time.LoadLocation(h.TimeZone)
	if err != nil {
		return err
	}
	optOuts, err := optout.New(optout.Options{
		Settings: h.OptOut, Server: p.Server, Index: p.Index, Store: p.Store, Log: p.Log, Categories: h.ConsentCategories, Zone: zone,
	})
	if err != nil {
		return h.wrong("optout", err)
	}
	h.people, p.Routes = optOuts, append(p.Routes, optOuts.Routes()...)
	if err := h.addPartners(ctx, p, optOuts); err != nil {
		return err
	}
	if h.TokenService != nil {
		if err := h.addTokenService(p, public); err != nil {
			return h.wrong("token_service", err)
		}
	}

	settings := h.Audit
	if settings.FHIRToken, err = secret(settings.FHIRToken); err == nil {
		h.trail, err = audit.Open(settings, filepath.Join(caddy.AppDataDir(), appName), p.Log)
	}
	if _, given := h.CaddyfileLines["audit"]; err != nil && !given {
		return h.wrong("audit_file", err)
	}
	p.Trail = h.trail
	return h.wrong("audit", err)
}

func (h *handler) addTokenService(p *gateway.Parts, public string) (err error) {
	settings := *h.TokenService
	settings.Clients = slices.Clone(settings.Clients)
	for i, client := range settings.Clients {
		if settings.Clients[i].Secret, err = secret(client.Secret); err != nil {
			return err
		}
	}
	service, err := token.New(token.Options{
		Settings: settings, Callers: p.Callers, Enforcer: p.Enforcer, Store: p.Store,
		PublicURL: public, BasePath: gateway.BasePath(h.BasePath), Log: p.Log,
	})
	if err == nil {
		p.Routes = append(p.Routes, service.Routes()...)
	}
	return err
}
