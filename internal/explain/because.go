package explain

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

// otherReasons are those that no Consent and no site rule stands behind.
var otherReasons = map[string]string{
	"role-missing":             "The caller lacks the Reader role.",
	"token-limit":              "The caller's token is for one patient, and does not cover this.",
	enforce.ReasonScope:        "The scopes of the caller's token do not cover this.",
	enforce.ReasonParticipant:  "The participant filter is on, and the caller has no part in this patient's care.",
	enforce.ReasonUnattributed: "It could be a patient's, and the gateway cannot tell whose.",
}

func otherReason(reason string) string {
	return cmp.Or(otherReasons[reason], "The policies give the reason "+reason+".")
}

var implicitPolicies = map[string]string{
	"all-normal":       "releases data to every authorised caller",
	"basic-normal":     "releases data for treatment only",
	"break-glass-only": "releases data for break-glass only",
	"deny":             "releases data to no one",
}

func siteRule(name, does string, reasons []string) string {
	return fmt.Sprintf("The site's %s rule %s: %s.", name, does, strings.Join(reasons, "; "))
}

func (in inquiry) patient(ctx context.Context, key string) (Patient, *policy.Grounds, error) {
	decision, grounds, err := in.judge.Grounds(ctx, key)
	if err != nil {
		return Patient{}, nil, err
	}
	for _, id := range grounds.NotInForce {
		in.Notes = append(in.Notes, "Consent/"+id+" does not count: it is outside its period, or the site's categories.")
	}
	return Patient{Key: strings.Clone(key), Decision: decision, Provisions: []policy.Provision{}, Input: grounds.Input}, grounds, nil
}

// because gives the grounds of a decision, and the provisions among them.
func (in inquiry) because(d *policy.Decision, g *policy.Grounds) (sentences []string, cited []policy.Provision) {
	cited = []policy.Provision{}
	cite := func(provisions []policy.Provision) {
		for _, p := range provisions {
			sentences, cited = append(sentences, in.provision(p)), append(cited, p)
		}
	}
	implicit := fmt.Sprintf("No permit applies, and the site's implicit policy, %s, %s.", g.Implicit, implicitPolicies[g.Implicit])
	if d.Reason != "site-override" {
		for _, id := range slices.Sorted(maps.Keys(g.SetAside)) {
			sentences = append(sentences, siteRule("set_aside", "leaves Consent/"+id+" out", g.SetAside[id]))
		}
	}
	switch d.Reason {
	case "site-override":
		sentences = append(sentences, siteRule("override", "releases the data, whatever Consents say", d.SiteReasons))
	case "site-deny":
		sentences = append(sentences, siteRule("deny", "withholds the data", d.SiteReasons))
	case "consent-not-understood":
		for _, id := range d.Consents {
			sentences = append(sentences, fmt.Sprintf("Consent/%s cannot be understood, at %s, so everything is withheld until it is corrected.", id, g.Problems[id]))
		}
	case "consent-deny":
		cite(slices.DeleteFunc(slices.Clone(g.Denies), func(p policy.Provision) bool {
			return len(p.Rule.Unless)+len(in.conditions(p.Rule, false)) > 0
		}))
	case "outside-consent":
		for _, p := range g.WholeTerms {
			sentences, cited = append(sentences, in.wholeTerms(p)), append(cited, p)
		}
	case "implicit-deny":
		sentences = append(sentences, implicit)
	case "implicit-permit", "consent-permit", "site-set-aside":
		if len(g.Permits) == 0 {
			sentences = append(sentences, implicit)
		}
		cite(g.Permits)
		cite(g.Denies)
		for _, p := range g.WholeTerms {
			if !slices.ContainsFunc(cited, func(other policy.Provision) bool { return other.Consent == p.Consent }) {
				sentences = append(sentences, place(p)+" states the patient's whole terms, and so limits what is released.")
				cited = append(cited, p)
			}
		}
	default:
		sentences = append(sentences, otherReason(d.Reason))
	}
	return sentences, cited
}

func place(p policy.Provision) string {
	return "Consent/" + p.Consent + ", in " + strings.TrimPrefix(p.Element, "Consent.") + ","
}

func (n namer) audienceOf(p policy.Provision) string {
	var purposes []terms.Coding
	for _, purpose := range p.Purposes {
		purposes = append(purposes, terms.NewCoding(purpose))
	}
	text := n.audience(p.Actors, purposes)
	if len(p.Actors) == 0 && strings.Contains(p.Element, "[") { // the provisions above it may name some
		text = "this caller" + strings.TrimPrefix(text, "everyone")
	}
	return text
}

func (n namer) provision(p policy.Provision) string {
	if p.Rule.Type == residual.Permit {
		return place(p) + " releases " + n.data(p.Rule) + " to " + n.audienceOf(p) + "."
	}
	text := place(p) + " withholds " + n.data(p.Rule) + " from " + n.audienceOf(p)
	return text + strings.TrimPrefix(n.except(p.Rule, nil), n.data(p.Rule)) + "."
}

func (n namer) wholeTerms(p policy.Provision) string {
	return place(p) + " states the patient's whole terms: a permit to " + n.audienceOf(p) + ". This caller, or a purpose of theirs, is outside the terms."
}

// remains lists what a permit still withholds.
func (in inquiry) remains(d *policy.Decision) {
	in.Withheld = append(in.Withheld, in.withheld(d.ConsentResidual())...)
	for _, limit := range d.SiteLimits {
		in.Withheld = append(in.Withheld, capital(in.except(limit.Rule(), nil))+", by the site's limit "+limit.Reason+".")
	}
}

// verdict gives the grounds of the Judge's verdict on a resource.
func (in inquiry) verdict(ctx context.Context, r scan.Resource, v enforce.Verdict, c *caller.Caller) error {
	keys := slices.Compact(slices.Sorted(slices.Values(v.Patients)))
	for _, key := range keys {
		p, grounds, err := in.patient(ctx, key)
		if err != nil {
			return err
		}
		var sentences []string
		switch d := p.Decision; {
		case v.Released && d.Nothing():
			sentences = []string{"A ConsentRecorder reads Consents and the gateway's own records, whatever Consents say."}
		case v.Released:
			in.Reason = cmp.Or(in.Reason, d.Reason)
			sentences, p.Provisions, err = in.released(ctx, r, d, *grounds)
		case d.Nothing() && d.Reason == v.Reason:
			sentences, p.Provisions = in.because(d, grounds)
		case !d.Nothing() && v.Reason == enforce.ReasonConsentLimit:
			sentences, p.Provisions, err = in.limited(ctx, r, d, grounds)
		case v.Reason == enforce.ReasonSiteLimit:
			sentences, err = in.siteLimited(ctx, r, d)
		}
		if err != nil {
			return err
		}
		for _, sentence := range sentences {
			if len(keys) > 1 {
				sentence = key + ": " + sentence
			}
			in.Because = append(in.Because, sentence)
		}
		if !p.Decision.Nothing() && len(keys) == 1 {
			in.remains(p.Decision)
		}
		in.Patients = append(in.Patients, p)
	}
	if len(in.Because) > 0 {
		in.Reason = cmp.Or(in.Reason, "recorder")
		return nil
	}
	return in.otherVerdict(ctx, r, v, c)
}

func (in inquiry) otherVerdict(ctx context.Context, r scan.Resource, v enforce.Verdict, c *caller.Caller) (err error) {
	var reasons []string
	if v.Reason == "site-withhold" {
		reasons, err = in.judge.Policy.Withhold(ctx, c, r.Bytes())
	}
	switch {
	case v.Released:
		in.Reason, in.Because = "no-patient", []string{"No patient is found in it, and its type is released without one."}
	case len(reasons) > 0:
		in.Because = []string{siteRule("withhold", "withholds it", reasons)}
	case v.Reason == "site-withhold" || v.Reason == enforce.ReasonSiteLimit || v.Reason == enforce.ReasonConsentLimit:
		in.Because = []string{"It is about another resource, which is withheld."}
	default:
		in.Because = []string{otherReason(v.Reason)}
	}
	return err
}

// matching keeps the provisions whose data include a resource.
func (in inquiry) matching(ctx context.Context, r scan.Resource, provisions []policy.Provision) (kept []policy.Provision, err error) {
	for _, p := range provisions {
		rules, permit := []residual.Rule{p.Rule}, p.Rule.Type == residual.Permit
		if permit {
			rules = []residual.Rule{{Type: residual.Forbid}, p.Rule}
		}
		if passes, err := in.judge.Passes(ctx, r, rules...); err != nil {
			return nil, err
		} else if passes == permit {
			kept = append(kept, p)
		}
	}
	return kept, nil
}

func (in inquiry) released(ctx context.Context, r scan.Resource, d *policy.Decision, g policy.Grounds) (_ []string, _ []policy.Provision, err error) {
	g.Denies, g.WholeTerms = nil, nil
	g.Permits, err = in.matching(ctx, r, g.Permits)
	sentences, cited := in.because(d, &g)
	return sentences, cited, err
}

// limited says why a resource is outside a permit: a deny covers it, or no grant does.
func (in inquiry) limited(ctx context.Context, r scan.Resource, d *policy.Decision, g *policy.Grounds) ([]string, []policy.Provision, error) {
	if passes, err := in.judge.Passes(ctx, r, d.ConsentResidual()...); passes || err != nil {
		return nil, []policy.Provision{}, err
	}
	denies, err := in.matching(ctx, r, g.Denies)
	if len(denies) > 0 || err != nil {
		return each(denies, in.provision), denies, err
	}
	grants := *g
	grants.Denies = nil
	sentences, cited := in.because(d, &grants)
	return append(sentences, "This resource is outside what is released."), cited, nil
}

func (in inquiry) siteLimited(ctx context.Context, r scan.Resource, d *policy.Decision) (sentences []string, err error) {
	for _, limit := range d.SiteLimits {
		if passes, err := in.judge.Passes(ctx, r, limit.Rule()); err != nil {
			return nil, err
		} else if !passes {
			sentences = append(sentences, siteRule("limit", "withholds "+in.except(limit.Rule(), nil), []string{limit.Reason}))
		}
	}
	return sentences, nil
}
