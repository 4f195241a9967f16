package caddymodule

import (
	"path/filepath"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/token"
	"github.com/consentgate/consentgate/internal/xcpd"
)

func (s *settings) auditGrammar() grammar {
	a := &s.Audit
	return grammar{
		"file": word(&a.File), "rotate_size": size(&a.RotateSize), "rotate_keep": count(&a.RotateKeep),
		"fhir_url": word(&a.FHIRURL), "fhir_token": word(&a.FHIRToken), "fhir_references": word(&a.FHIRReferences),
		"syslog_address": word(&a.SyslogAddress), "syslog_ca": word(&a.SyslogCA),
		"syslog_certificate": word(&a.SyslogCertificate), "syslog_key": word(&a.SyslogKey),
		"durable": flag(&a.Durable), "spool_limit": size(&a.SpoolLimit),
	}
}

func (s *settings) optOutGrammar() grammar {
	o := &s.OptOut
	return grammar{
		"smrn_system": word(&o.SMRNSystem), "policy_authority": word(&o.PolicyAuthority), "policy_uri": word(&o.PolicyURI),
		"parameters_answers": flag(&o.ParametersAnswers), "nicknames_file": word(&o.NicknamesFile), "server_match": flag(&o.ServerMatch),
	}
}

func (s *settings) parseTokenService(d *caddyfile.Dispenser) error {
	t := new(token.Settings)
	s.TokenService = t
	return block(grammar{
		"issuer": word(&t.Issuer), "lifetime": word(&t.Lifetime), "key_files": words(&t.KeyFiles),
		"client": func(d *caddyfile.Dispenser) error {
			var c token.Client
			if err := word(&c.ID)(d); err != nil {
				return err
			}
			err := grammar{
				"secret": word(&c.Secret), "secret_file": word(&c.SecretFile), "grants": words(&c.Grants), "roles": words(&c.Roles),
				"purposes": words(&c.Purposes), "actor": word(&c.Actor), "audience": words(&c.Audiences), "introspect": words(&c.Introspect),
			}.block(d)
			t.Clients = append(t.Clients, c)
			return err
		},
	})(d)
}

func (s *settings) xcpdGrammar() grammar {
	x := &s.XCPD
	return grammar{
		"community_oid": word(&x.CommunityOID), "device_oid": word(&x.DeviceOID), "eid_oid": word(&x.EIDOID),
		"identifier": pair(&x.Identifiers), "ignore_ws_security": flag(&x.IgnoreWSSecurity),
	}
}

// addServices makes what stands beside the FHIR API: opt-outs, patient discovery, tokens and the audit trail.
func (h *handler) addServices(_ caddy.Context, p *gateway.Parts) error {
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
	discovery, err := xcpd.New(h.XCPD, p.Index.EIDSystem, optOuts)
	if err != nil {
		return h.wrong("xcpd", err)
	}
	h.people, p.Routes = optOuts, slices.Concat(p.Routes, optOuts.Routes(), discovery.Routes())
	if h.TokenService != nil {
		if err := h.addTokenService(p); err != nil {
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

func (h *handler) addTokenService(p *gateway.Parts) (err error) {
	settings := *h.TokenService
	settings.Clients = slices.Clone(settings.Clients)
	for i, client := range settings.Clients {
		if settings.Clients[i].Secret, err = secret(client.Secret); err != nil {
			return err
		}
	}
	service, err := token.New(token.Options{
		Settings: settings, Callers: p.Callers, Enforcer: p.Enforcer, Store: p.Store,
		PublicURL: h.publicURL(), BasePath: gateway.BasePath(h.BasePath), Log: p.Log,
	})
	if err == nil {
		p.Routes = append(p.Routes, service.Routes()...)
	}
	return err
}
