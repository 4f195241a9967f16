package caddymodule

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/internal/console"
	"github.com/consentgate/consentgate/internal/gateway"
)

type consoleSettings struct {
	// Console turns /console on, and says how privacy officers sign in to it.
	Console *console.SignIn `json:"console,omitempty"`
}

func (s *settings) consoleGrammar() grammar { return grammar{"console": s.parseConsole} }

func (s *settings) parseConsole(d *caddyfile.Dispenser) error {
	c := new(console.SignIn)
	s.Console = c
	if args := d.RemainingArgs(); len(args) > 1 {
		return d.Err("console takes an issuer or nothing, then a block")
	} else if len(args) == 1 {
		c.Issuer = args[0]
	}
	return grammar{
		"client_id": word(&c.ClientID), "client_secret": word(&c.ClientSecret), "scope": words(&c.Scopes), "param": pair(&c.Params),
	}.block(d)
}

func (h *handler) addConsole(_ caddy.Context, p *gateway.Parts) error {
	if h.Console == nil {
		p.Routes = append(p.Routes, console.Off()...)
		return nil
	}
	c, err := h.console(*p)
	if err == nil {
		p.Routes = append(p.Routes, c.Routes()...)
	}
	return h.wrong("console", err)
}

func (h *handler) console(p gateway.Parts) (_ *console.Console, err error) {
	o := console.Options{
		Parts: p, SignIn: *h.Console, People: h.people, Backlog: h.trail.Backlog,
		AuditBeforeWrites: h.Audit.Durable, Purposes: slices.Sorted(maps.Keys(h.Purposes)),
	}
	switch {
	case len(h.JWT) == 0:
		return nil, errors.New("it needs a jwt issuer, to check the tokens of those who sign in")
	case o.SignIn.Issuer == "" && len(h.JWT) > 1:
		return nil, errors.New("there are several jwt issuers, so name the one to sign in with: console ISSUER")
	case o.SignIn.Issuer == "":
		o.SignIn.Issuer = h.JWT[0].Issuer
	}
	if o.SignIn.ClientSecret, err = secret(o.SignIn.ClientSecret); err != nil {
		return nil, err
	}
	if o.Zone, err = time.LoadLocation(h.TimeZone); err != nil {
		return nil, err
	}
	return console.New(o)
}
