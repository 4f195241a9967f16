// Package policy runs the Rego: it builds the input, evaluates, and reads the result.
package policy

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/label"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/terms"
)

// Options are a site's settings.
type Options struct {
	// Implicit is all-normal (also for ""), basic-normal, break-glass-only or deny.
	Implicit string
	// Categories, as system|code or code, narrow the Consents that count.
	Categories []string
	// Zone is the site's time zone; nil is UTC.
	Zone *time.Location
	// Dir holds the site's own policies, if it has any.
	Dir string
	// Bundle takes the place of Dir.
	Bundle *Bundle
	// DenyUnknownActors lets a deny for named actors catch a caller with none.
	DenyUnknownActors bool
	// ExclusivePermits makes every root permit replace the implicit policy.
	ExclusivePermits bool
	// Purposes place a site's system|code under a parent: an ActReason code, or a system|code.
	Purposes map[string]string
	// Bases are the base URLs under which a reference in a Consent is local.
	Bases fhir.Bases
	// Labels is the labelling service; nil turns it off.
	Labels *label.Service
}

// Engine decides, by the newest policies that compiled. It is safe for concurrent use.
type Engine struct {
	options  Options
	settings *ast.Term
	site     terms.Site
	judge    residual.Judge
	current  atomic.Pointer[revision]
	source   *source // nil in an Engine from Current
}

// New compiles the policies. An error in one names its file and line.
// A bundle at a URL is not fetched until Start.
func New(o Options) (*Engine, error) {
	settings, err := o.settings()
	if err != nil {
		return nil, err
	}
	zone := cmp.Or(o.Zone, time.UTC)
	e := &Engine{
		options: o, settings: settings,
		site: terms.Site{Zone: zone, Bases: o.Bases}, judge: residual.Judge{Zone: zone, Labels: o.Labels},
	}
	if e.source, err = newSource(o); err != nil {
		return nil, err
	}
	if o.Bundle.remote() {
		// Settings can be wrong whatever the bundle holds, and that is known without it.
		_, err = e.compile(builtInFiles())
	} else {
		err = e.Start(context.Background())
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

// revision is the one to decide by. A request that comes before a bundle has been fetched waits for it.
func (e *Engine) revision() *revision {
	if r := e.current.Load(); r != nil {
		return r
	}
	_ = e.Start(context.Background()) // it leaves a revision that refuses
	return e.current.Load()
}

// Current is an Engine that keeps today's revision through any reload. A request
// takes one at its start, so that one revision makes all of its decisions.
func (e *Engine) Current() *Engine { return e.revision().pinned }

func (o Options) implicit() string { return cmp.Or(strings.TrimSpace(o.Implicit), "all-normal") }

// CheckImplicit fails for a name that is no implicit policy's. "" is the default's.
func CheckImplicit(name string) error {
	if !slices.Contains([]string{"", "all-normal", "basic-normal", "break-glass-only", "deny"}, strings.TrimSpace(name)) {
		return fmt.Errorf("implicit_policy %q is not all-normal, basic-normal, break-glass-only or deny", name)
	}
	return nil
}

// settings is input.settings.
func (o Options) settings() (*ast.Term, error) {
	if err := CheckImplicit(o.Implicit); err != nil {
		return nil, err
	}
	categories := []string{}
	for _, category := range o.Categories {
		if category = strings.TrimSpace(category); category == "" || strings.HasSuffix(category, "|") {
			return nil, fmt.Errorf("consent_category %q has no code", category)
		}
		categories = append(categories, canonical(category))
	}
	purposes := map[string]string{}
	for code, parent := range o.Purposes {
		code, parent = strings.TrimSpace(code), strings.TrimSpace(parent)
		if c := terms.NewCoding(code); c.System == "" || c.Code == "" {
			return nil, fmt.Errorf("purpose %q is not written as system|code", code)
		}
		if !strings.Contains(parent, "|") {
			parent = terms.ActReason + "|" + parent
		}
		purposes[canonical(code)] = canonical(parent)
	}
	return term(map[string]any{
		"implicit_policy": o.implicit(), "consent_categories": categories, "purposes": purposes,
		"deny_unknown_actors": o.DenyUnknownActors, "exclusive_permits": o.ExclusivePermits,
	})
}

// canonical gives the system of a system|code its R4 name.
func canonical(token string) string {
	if system, code, ok := strings.Cut(token, "|"); ok {
		return terms.System(system) + "|" + code
	}
	return token
}

// Revision identifies the policies and the settings that they run under.
func (e *Engine) Revision() string { return e.revision().id }

// ImplicitPolicy is PCF's canonical URI for the site's implicit policy.
func (e *Engine) ImplicitPolicy() string {
	return "https://profiles.ihe.net/ITI/PCF/Policy-" + e.options.implicit()
}

// ReadsPatient reports whether decisions can depend on who the patient is, and on their Patient resource.
func (e *Engine) ReadsPatient() (key, resource bool) {
	reads := e.revision().reads
	return reads.patient, reads.record
}

// NeedsActors reports whether a decision on these Consents can depend on the caller's actors.
func (e *Engine) NeedsActors(consents []consentstore.Consent) bool {
	return e.revision().reads.actors || slices.ContainsFunc(consents, func(c consentstore.Consent) bool { return terms.NamesActor(c.Terms) })
}
