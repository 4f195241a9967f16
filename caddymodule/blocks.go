package caddymodule

import (
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/internal/token"
)

// block reads a block that has nothing before its brace.
func block(g grammar) parser {
	return func(d *caddyfile.Dispenser) error {
		if name := d.Val(); d.NextArg() {
			return d.Errf("%s takes a block, and no value", name)
		}
		return g.block(d)
	}
}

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
