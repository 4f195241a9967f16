package caddymodule

import (
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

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
	// PolicyDir holds the site's own Rego.
	PolicyDir string `json:"policy_dir,omitempty"`
	// DenyUnknownActors lets a deny for named actors catch a caller with none.
	DenyUnknownActors bool `json:"deny_unknown_actors,omitempty"`
	// ExclusivePermits makes every root permit replace the implicit policy.
	ExclusivePermits bool `json:"exclusive_permits,omitempty"`
	// Purposes maps the site's own purpose codes to their parents.
	Purposes map[string]string `json:"purposes,omitempty"`
	// Labels configures the labelling service.
	Labels labelSettings `json:"labels,omitzero"`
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
		"deny_unknown_actors": flag(&s.DenyUnknownActors),
		"exclusive_permits":   flag(&s.ExclusivePermits),
		"purpose":             pair(&s.Purposes),
		"labels":              s.parseLabels,
	}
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
	options.Dir = ""
	if _, without := policy.New(options); without == nil {
		return nil, h.wrong("policy_dir", err)
	}
	options.Purposes = nil
	if _, without := policy.New(options); without == nil {
		return nil, h.wrong("purpose", err)
	}
	return nil, h.wrong("consent_category", err)
}

func (h *handler) addExplain(_ caddy.Context, _ *gateway.Parts, _ string) error { return nil }
