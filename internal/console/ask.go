package console

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/explain"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A question is "what would this caller get, for this purpose?".
type question struct {
	// Who is a provider's name or a reference, or "" for a caller whom no Consent names.
	Who     string `json:"w,omitempty"`
	Purpose string `json:"p,omitempty"`
}

// asking is the form, and what came of it.
type asking struct {
	question
	Purposes []choice
	Mistake  string
	// Choices are the providers with the name, if there are several.
	Choices []choice
	// Caller is the provider whom Answer is about.
	Caller string
	Answer *explain.Explanation
}

type choice struct{ Value, Label string }

var purposes = []choice{
	{"TREAT", "Treatment"}, {"ETREAT", "Emergency treatment"}, {"BTG", "Break-glass"}, {"HPAYMT", "Payment"},
	{"HOPERAT", "Health care operations"}, {"PUBHLTH", "Public health"}, {"HRESCH", "Research"},
	{"PATRQT", "The patient's request"}, {"HMARKT", "Marketing"}, {"", "No stated purpose"},
}

const maxChoices, maxProviders = 10, 500

func (c *Console) ask(ctx context.Context, v *visit) (*exchange.Answer, error) {
	key, err := v.patient()
	if err != nil {
		return nil, err
	}
	q := question{Who: strings.Join(strings.Fields(v.form.Get("who")), " "), Purpose: v.form.Get("purpose")}
	return c.goTo(ctx, v, "/person", view{Patient: key, Question: &q})
}

func (c *Console) answer(ctx context.Context, v *visit, name func(string) string) (a asking, err error) {
	a.Purpose, a.Purposes = purposes[0].Value, slices.Clone(purposes)
	for _, code := range c.Purposes {
		a.Purposes = append(a.Purposes, choice{code, code})
	}
	if v.view.Question == nil {
		return a, nil
	}
	v.Audit("console-explain", v.Caller, v.view.Patient, nil)
	a.question = *v.view.Question
	var who explain.Caller
	if a.Purpose != "" {
		who.Purposes = []string{a.Purpose}
	}
	if a.Who != "" {
		found, err := c.providers(ctx, v, a.Who)
		if err != nil {
			return a, err
		}
		if len(found) == 0 {
			a.Mistake = "No practitioner or organization on the FHIR server goes by that. Try the start of a name, or a reference such as Practitioner/123."
			return a, nil
		}
		if len(found) > 1 {
			a.Choices = found
			for i, one := range found {
				if a.Choices[i].Value, err = c.link(ctx, v, "/person", view{Patient: v.view.Patient, Question: &question{one.Value, a.Purpose}}); err != nil {
					return a, err
				}
			}
			return a, nil
		}
		who.Actors, a.Caller = []string{found[0].Value}, found[0].Label
	}
	a.Answer, err = explain.Ask(ctx, c.Enforcer, v.Bases, explain.Question{Caller: who, Patient: v.view.Patient, Name: name})
	if a.Mistake = mistake(err); a.Mistake != "" {
		err = nil
	}
	return a, err
}

// providers finds the callers whom a name or a reference may mean.
func (c *Console) providers(ctx context.Context, v *visit, who string) (found []choice, err error) {
	if ref, ok := v.Bases.Resolve(who); ok {
		// Of any other type, the console does not even say whether it exists.
		if !slices.Contains(providerTypes, ref.Type) {
			return []choice{{ref.Key(), ref.Key()}}, nil
		}
		provider, err := c.Server.Read(ctx, ref.Key())
		if upstream.Absent(err) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		return []choice{{ref.Key(), providerName(provider.JSON()) + " (" + ref.Key() + ")"}}, nil
	}
	words := optout.NameParts(who)
	if len(words) == 0 {
		return nil, nil
	}
	// Servers match the start of a name: an organization's first word, a practitioner's last.
	for _, search := range [][2]string{{"Practitioner", words[len(words)-1]}, {"Organization", words[0]}} {
		examined := 0
		err := c.Server.Search(ctx, search[0], url.Values{"name": {fhir.Escape(search[1])}}, func(r scan.Resource) error {
			if name := providerName(r.JSON()); len(found) < maxChoices && optout.BeginWords(words, name) {
				found = append(found, choice{r.Key(), name + " (" + r.Key() + ")"})
			}
			if examined++; len(found) == maxChoices || examined == maxProviders {
				return upstream.ErrStop
			}
			return nil
		})
		if err != nil && !errors.Is(err, upstream.ErrUnsupported) {
			return nil, err
		}
	}
	return found, nil
}
