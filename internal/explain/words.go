package explain

import (
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/terms"
)

// plainCodes are the codes that Consents use most, in everyday words.
var plainCodes = map[string]map[string]string{
	terms.Confidentiality: {"U": "unrestricted", "L": "low", "M": "moderate", "N": "normal", "R": "restricted", "V": "very restricted"},
	terms.ActCode: {
		"ETH": "substance use", "SUD": "substance use disorder", "ETHUD": "alcohol use disorder", "OPIOIDUD": "opioid use disorder",
		"BH": "behavioural health", "MH": "mental health", "PSY": "psychiatry", "PSYTHPN": "psychotherapy notes", "HIV": "HIV",
		"STD": "sexually transmitted disease", "SEX": "sexual and reproductive health", "SDV": "sexual assault, abuse or domestic violence",
		"GDIS": "genetic disease", "SPI": "specially protected", "ADOL": "adolescent",
	},
	terms.ActReason: {
		"TREAT": "treatment", "ETREAT": "emergency treatment", "BTG": "break-glass", "HPAYMT": "payment", "HOPERAT": "health care operations",
		"HRESCH": "research", "HMARKT": "marketing", "PUBHLTH": "public health", "PATRQT": "the patient's request",
		"FAMRQT": "a family member's request", "PurposeOfUse": "any purpose",
	},
}

func code(c terms.Coding) string {
	switch known, ours := plainCodes[c.System]; {
	case known[c.Code] != "" && known[c.Code] != c.Code:
		return known[c.Code] + " (" + c.Code + ")"
	case ours || c.System == "" || c.System == terms.ResourceTypes:
		return c.Code
	}
	return c.System + "|" + c.Code
}

func each[T any](values []T, say func(T) string) []string {
	words := make([]string, len(values))
	for i, value := range values {
		words[i] = say(value)
	}
	return words
}

// list joins words as "a, b or c".
func list(words []string, last string) string {
	if len(words) < 2 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:len(words)-1], ", ") + " " + last + " " + words[len(words)-1]
}

func capital(text string) string { return strings.ToUpper(text[:1]) + text[1:] }

func period(p *terms.Period) string {
	switch {
	case p.Start != "" && p.End != "":
		return "from " + p.Start + " to " + p.End
	case p.Start != "":
		return "from " + p.Start + " on"
	case p.End != "":
		return "up to " + p.End
	}
	return "at any time"
}

// A namer gives the name of whoever a reference leads to, or "".
type namer func(reference string) string

func (n namer) who(reference string) string {
	if n != nil {
		if name := n(reference); name != "" {
			return name + " (" + reference + ")"
		}
	}
	if kind, identifier, ok := strings.Cut(reference, terms.ByIdentifier); ok && kind == "" {
		return "whoever has the identifier " + identifier
	} else if ok {
		return "the " + kind + " with the identifier " + identifier
	}
	return reference
}

// audience says whom a provision is about, after "from" or "to".
func (n namer) audience(actors []string, purposes []terms.Coding) string {
	text := "everyone"
	if len(actors) > 0 {
		text = list(each(actors, n.who), "and")
	}
	if len(purposes) > 0 {
		text += ", for " + list(each(purposes, code), "or")
	}
	return text
}

// data says which data a rule covers.
func (n namer) data(rule residual.Rule) string {
	if conditions := n.conditions(rule, rule.Type == residual.Permit); len(conditions) > 0 {
		return "data " + strings.Join(conditions, " and ")
	}
	return "all data"
}

func (n namer) conditions(rule residual.Rule, permit bool) (all []string) {
	add := func(lead string, words []string) {
		if len(words) > 0 {
			all = append(all, lead+list(words, "or"))
		}
	}
	add("of type ", each(rule.Class, code))
	add("labelled ", each(rule.SecurityLabel, func(c terms.Coding) string {
		switch {
		case c.System != terms.Confidentiality:
			return code(c)
		case permit:
			return code(c) + " or lower"
		}
		return code(c) + " or higher"
	}))
	add("coded ", each(rule.Code, func(c terms.Concept) string { return list(each(c.Coding, code), "or") }))
	if rule.DataPeriod != nil {
		all = append(all, "dated "+period(rule.DataPeriod))
	}
	add("written by ", each(rule.Author, func(r terms.Reference) string { return n.who(r.Reference) }))
	add("", each(rule.Data, func(d terms.Data) string {
		lead := map[string]string{"instance": "in ", "related": "in or related to ", "dependents": "in or depending on ", "authoredby": "written by "}
		if d.Meaning == "authoredby" {
			return lead[d.Meaning] + n.who(d.Reference.Reference)
		}
		return lead[d.Meaning] + namer(nil).who(d.Reference.Reference) // the name of a clinical resource is clinical
	}))
	for _, outer := range rule.Within {
		all = append(all, n.conditions(outer, outer.Type == residual.Permit)...)
	}
	return all
}

// except says which data a forbid covers, given the rules that follow it.
func (n namer) except(forbid residual.Rule, later []residual.Rule) string {
	var spared []string
	for _, rule := range slices.Concat(forbid.Unless, later) {
		if text := n.data(rule); rule.Type == residual.Permit && !slices.Contains(spared, text) {
			spared = append(spared, text)
		}
	}
	if len(spared) == 0 {
		return n.data(forbid)
	}
	return n.data(forbid) + ", except " + strings.Join(spared, ", and except ")
}

// withheld has a sentence for each part of the data that ordered rules withhold.
func (n namer) withheld(rules []residual.Rule) (sentences []string) {
	for i, rule := range rules {
		switch {
		case rule.Type == residual.Permit:
		case len(rule.Unless) > 0 && len(n.conditions(rule, false))+len(n.conditions(rule.Unless[0], true)) == 0:
			// A further purpose's own rules, which come wrapped in one forbid.
			sentences = append(sentences, n.withheld(rule.Unless[1:])...)
		default:
			sentences = append(sentences, capital(n.except(rule, rules[i+1:]))+".")
		}
	}
	return sentences
}
