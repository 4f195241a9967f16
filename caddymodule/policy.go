package caddymodule

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/label"
	"github.com/consentgate/consentgate/internal/policy"
)

// policySettings say how decisions are made.
type policySettings struct {
	// ImplicitPolicy decides when no permit applies. Default: all-normal.
	ImplicitPolicy string `json:"implicit_policy,omitempty"`
	// ConsentCategories narrow the Consents that count, as system|code.
	ConsentCategories []string `json:"consent_categories,omitempty"`
	// TimeZone is the IANA zone in which dates are read. Default: UTC.
	TimeZone string `json:"time_zone,omitempty"`
	// PolicyDir holds the site's own Rego and data. Edits take effect as the gateway runs.
	PolicyDir string `json:"policy_dir,omitempty"`
	// PolicyBundle is an OPA bundle, in place of PolicyDir.
	PolicyBundle *bundleSettings `json:"policy_bundle,omitempty"`
	// DenyUnknownActors lets a deny for named actors catch a caller with none.
	DenyUnknownActors bool `json:"deny_unknown_actors,omitempty"`
	// ExclusivePermits makes every root permit replace the implicit policy.
	ExclusivePermits bool `json:"exclusive_permits,omitempty"`
	// Purposes maps the site's own purpose codes to their parents.
	Purposes map[string]string `json:"purposes,omitempty"`
	// Labels configures the labelling service.
	Labels labelSettings `json:"labels,omitzero"`
}

type bundleSettings struct {
	// Source is a file or a URL.
	Source string `json:"source"`
	// PublicKey is the PEM file that checks the signature.
	PublicKey string `json:"public_key,omitempty"`
	// Algorithm is the signature's. Default: RS256, or an EC key's own.
	Algorithm string `json:"algorithm,omitempty"`
	// Scope is the signature's scope, if it has one.
	Scope string `json:"scope,omitempty"`
	// Unsigned takes the bundle without checking a signature.
	Unsigned bool `json:"unsigned,omitempty"`
	// Token is a bearer token for the URL.
	Token string `json:"token,omitempty"`
	// Interval is the time between looks for a new bundle. Default: 1s for a URL, 250ms for a file.
	Interval caddy.Duration `json:"interval,omitempty"`
}

type labelSettings struct {
	Off               bool              `json:"off,omitempty"`
	ValueSets         []valueSetSetting `json:"value_sets,omitempty"`
	RestrictDocuments bool              `json:"restrict_documents,omitempty"`
}

type valueSetSetting struct {
	Label string `json:"label"`
	File  string `json:"file"`
}

func (s *settings) policyGrammar() grammar {
	return grammar{
		"implicit_policy":     word(&s.ImplicitPolicy),
		"consent_category":    words(&s.ConsentCategories),
		"time_zone":           word(&s.TimeZone),
		"policy_dir":          word(&s.PolicyDir),
		"policy_bundle":       s.parseBundle,
		"deny_unknown_actors": flag(&s.DenyUnknownActors),
		"exclusive_permits":   flag(&s.ExclusivePermits),
		"purpose":             pair(&s.Purposes),
		"labels":              s.parseLabels,
	}
}

func (s *settings) parseBundle(d *caddyfile.Dispenser) error {
	b := new(bundleSettings)
	s.PolicyBundle = b
	if err := word(&b.Source)(d); err != nil {
		return err
	}
	return grammar{
		"public_key": word(&b.PublicKey), "algorithm": word(&b.Algorithm), "scope": word(&b.Scope),
		"unsigned": flag(&b.Unsigned), "token": word(&b.Token), "interval": duration(&b.Interval),
	}.block(d)
}

func (h *handler) policyBundle() (*policy.Bundle, error) {
	b := h.PolicyBundle
	if b == nil {
		return nil, nil
	} else if h.PolicyDir != "" {
		return nil, errors.New("give either this or policy_dir")
	}
	source, sourceErr := secret(b.Source)
	token, err := secret(b.Token)
	return &policy.Bundle{
		Source: source, PublicKey: b.PublicKey, Algorithm: b.Algorithm, Scope: b.Scope,
		Unsigned: b.Unsigned, Token: token, Interval: time.Duration(b.Interval),
	}, errors.Join(sourceErr, err)
}

func (s *settings) parseLabels(d *caddyfile.Dispenser) error {
	if args := d.RemainingArgs(); len(args) > 0 {
		if s.Labels.Off = len(args) == 1 && args[0] == "off"; !s.Labels.Off {
			return d.Err("labels takes `off`, or a block")
		}
		return nil
	}
	return grammar{
		"restrict_documents": flag(&s.Labels.RestrictDocuments),
		"value_set": func(d *caddyfile.Dispenser) error {
			var v valueSetSetting
			if !d.AllArgs(&v.Label, &v.File) {
				return d.Err("value_set takes a label and a file")
			}
			s.Labels.ValueSets = append(s.Labels.ValueSets, v)
			return nil
		},
	}.block(d)
}

func (h *handler) policy(bases fhir.Bases) (*policy.Engine, error) {
	zone, err := time.LoadLocation(h.TimeZone)
	if err != nil {
		return nil, err
	}
	options := policy.Options{
		Implicit: h.ImplicitPolicy, Categories: h.ConsentCategories, Zone: zone, Dir: h.PolicyDir, Bases: bases,
		DenyUnknownActors: h.DenyUnknownActors, ExclusivePermits: h.ExclusivePermits, Purposes: h.Purposes,
	}
	if options.Bundle, err = h.policyBundle(); err != nil {
		return nil, h.wrong("policy_bundle", err)
	}
	if !h.Labels.Off {
		labels := label.Options{RestrictDocuments: h.Labels.RestrictDocuments}
		for _, v := range h.Labels.ValueSets {
			labels.ValueSets = append(labels.ValueSets, label.ValueSet(v))
		}
		if options.Labels, err = label.New(labels); err != nil {
			return nil, h.wrong("labels", err)
		}
	}
	engine, err := policy.New(options)
	if err == nil {
		return engine, nil
	}
	// Whichever setting it works without is the one at fault.
	options.Dir, options.Bundle = "", nil
	if _, without := policy.New(options); without == nil && h.PolicyBundle != nil {
		return nil, h.wrong("policy_bundle", err)
	} else if without == nil {
		return nil, h.wrong("policy_dir", err)
	}
	options.Purposes = nil
	if _, without := policy.New(options); without == nil {
		return nil, h.wrong("purpose", err)
	}
	return nil, h.wrong("consent_category", err)
}

var policyLoads = prometheus.NewCounterVec(prometheus.CounterOpts{
	Name: "consentgate_policy_loads_total",
	Help: "Loads of a site's policies, at a start or after a change, by result: ok or failed.",
}, []string{"result"})

// addPolicyWatch keeps the site's policies current.
func (h *handler) addPolicyWatch(ctx caddy.Context, p *gateway.Parts) error {
	var failing atomic.Int32
	engine, log := p.Policy, ctx.Logger().Named("policy").WithOptions(zap.AddStacktrace(zap.DPanicLevel))
	ok, failed := policyLoads.WithLabelValues("ok"), policyLoads.WithLabelValues("failed")
	report := func(load policy.Load) {
		if load.Err != nil {
			failing.Store(1)
			failed.Inc()
			log.Error("kept the last good policies", zap.String("revision", load.Revision), zap.String("error", load.Err.Error()))
			return
		}
		failing.Store(0)
		ok.Inc()
		log.Info("loaded the policies", zap.String("revision", load.Revision), zap.Int("files", load.Files))
	}
	if h.PolicyDir != "" || h.PolicyBundle != nil {
		h.starts = append(h.starts, func(ctx context.Context) error { return h.wrong("policy_bundle", engine.Start(ctx)) })
		h.jobs = append(h.jobs, func(ctx context.Context) { engine.Watch(ctx, report) })
	}
	return register(ctx, policyLoads, h.gauge("policy_load_failing", "1 while the newest policies cannot be loaded, and the last good ones decide.",
		func() float64 { return float64(failing.Load()) }))
}
