package caddymodule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/explain"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/policy"
)

func (h *handler) addExplain(_ caddy.Context, p *gateway.Parts) error {
	p.Routes = append(p.Routes, explain.Route(p.Enforcer, p.Callers, p.Observe))
	return nil
}

// explainFlags are those of `consentgate explain`.
type explainFlags struct {
	question   explain.Question
	callerFile string
	caller     explain.Caller
	claims     []string

	gateway explain.Gateway

	files                             []string
	config, policyDir, implicitPolicy string
}

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "explain",
		Usage: "(--patient <id> | --resource <id or file>) [--purpose <code>] [--actor <id>] [--gateway <url> | --data <path>]",
		Short: "Says why a caller does or does not get a patient's data",
		Long: `
Gives the effect, the Consent and provision that decided, and what remains
withheld. With --gateway it asks a running gateway, with the ConsentRecorder's
or Administrator's token in CONSENTGATE_TOKEN. Without, it decides from the
Consents in --data, and contacts no FHIR server.`,
		CobraFunc: new(explainFlags).declare,
	})
}

func (o *explainFlags) declare(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&o.question.Patient, "patient", "", "Patient/id or system|value")
	f.StringVar(&o.question.Resource, "resource", "", "Type/id, or without --gateway a JSON file")
	f.StringVar(&o.question.Request, "request", "", `A request for the site's deny_request rule, such as "GET Observation?patient=1"`)
	f.StringVar(&o.callerFile, "caller", "", "A JSON file with the caller's subject, roles, actors, purposes and claims")
	f.StringVar(&o.caller.Subject, "subject", "", "The caller's subject")
	f.StringSliceVar(&o.caller.Roles, "role", nil, "A role of the caller's; may be repeated (default Reader)")
	f.StringArrayVar(&o.caller.Actors, "actor", nil, "Who the caller is, such as Practitioner/1; may be repeated")
	f.StringSliceVar(&o.caller.Purposes, "purpose", nil, "A purpose of use, such as TREAT; may be repeated")
	f.StringArrayVar(&o.claims, "claim", nil, "A claim of the caller's token, as name=text; may be repeated")
	f.StringVar(&o.gateway.CallerToken, "caller-token", "", "The caller's own token, in place of a description; needs --gateway")
	f.StringVar(&o.gateway.URL, "gateway", "", "A running gateway's URL, without /fhir")
	f.StringArrayVar(&o.files, "data", nil, "A file or folder of Consents and other resources, as JSON, Bundles or NDJSON; may be repeated")
	f.StringVar(&o.config, "config", "", "A Caddyfile or JSON configuration, whose settings and policies apply to --data")
	f.StringVar(&o.policyDir, "policy-dir", "", "The site's policies, for --data")
	f.StringVar(&o.implicitPolicy, "implicit-policy", "", "The implicit policy, for --data (default all-normal)")
	asJSON := f.Bool("json", false, "Print JSON, with the exact Rego input")
	cmd.MarkFlagsOneRequired("patient", "resource")
	cmd.MarkFlagsMutuallyExclusive("patient", "resource")
	for _, offline := range []string{"data", "config", "policy-dir", "implicit-policy"} {
		cmd.MarkFlagsMutuallyExclusive("gateway", offline)
	}
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		x, err := o.ask(cmd.Context())
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd, x)
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), x.Text())
		return err
	}
}

func (o *explainFlags) ask(ctx context.Context) (_ *explain.Explanation, err error) {
	if o.question.Caller, err = o.describedCaller(); err != nil {
		return nil, err
	}
	if o.gateway.URL != "" {
		o.gateway.Token = os.Getenv("CONSENTGATE_TOKEN")
		return o.gateway.Ask(ctx, o.question)
	}
	if o.gateway.CallerToken != "" {
		return nil, errors.New("--caller-token needs --gateway, which checks the token")
	}
	h, err := o.site()
	if err != nil {
		return nil, err
	}
	files := explain.Files{Paths: o.files, EIDSystem: cmp.Or(h.EIDSystem, optout.DefaultEIDSystem)}
	for _, base := range append([]string{h.Server}, h.ServerAliases...) {
		if base != "" {
			files.Bases = append(files.Bases, strings.TrimRight(base, "/"))
		}
	}
	files.Bases = h.withOwnBase(files.Bases)
	engine, err := h.policy(files.Bases)
	if err == nil {
		err = engine.Start(ctx)
	}
	if err != nil {
		return nil, err
	}
	files.Enforcer = func(index *indexer.Index) *enforce.Enforcer {
		enforcer := enforce.New(index, engine, h.ReleaseUnattributed)
		enforcer.ParticipantFilter = h.ParticipantFilter
		return enforcer
	}
	x, err := files.Ask(ctx, o.question)
	if err == nil && h.Observe {
		x.Notes = append(x.Notes, explain.Observing)
	}
	return x, err
}

// describedCaller is the caller of the file, with what the flags add.
func (o *explainFlags) describedCaller() (c explain.Caller, err error) {
	if o.callerFile != "" {
		if c, err = explain.ReadCaller(o.callerFile); err != nil {
			return c, err
		}
	}
	c.Subject, c.Roles = cmp.Or(o.caller.Subject, c.Subject), append(c.Roles, o.caller.Roles...)
	c.Actors, c.Purposes = append(c.Actors, o.caller.Actors...), append(c.Purposes, o.caller.Purposes...)
	for _, claim := range o.claims {
		name, value, ok := strings.Cut(claim, "=")
		if !ok {
			return c, fmt.Errorf("--claim takes name=text, not %q", claim)
		}
		if c.Claims == nil {
			c.Claims = map[string]any{}
		}
		c.Claims[name] = value
	}
	return c, nil
}

// site has the settings of the configuration, with those of the flags over them.
func (o *explainFlags) site() (*handler, error) {
	h := new(handler)
	if o.config != "" {
		if _, err := quietContext(); err != nil {
			return nil, err
		}
		_, found, err := readGateways(o.config, "")
		if err != nil {
			return nil, err
		} else if len(found) != 1 {
			return nil, fmt.Errorf("%s has %d %s blocks, and explain needs one", o.config, len(found), directive)
		}
		h = found[0]
	}
	if o.policyDir != "" {
		h.PolicyDir, h.PolicyBundle = o.policyDir, nil
	}
	h.ImplicitPolicy = cmp.Or(o.implicitPolicy, h.ImplicitPolicy)
	return h, policy.CheckImplicit(h.ImplicitPolicy)
}
