package explain

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/terms"
)

// Consent says in plain sentences what a Consent means, one for each provision.
// If name is not nil, it may give a name for a reference to an actor.
func Consent(consent gjson.Result, name func(reference string) string) []string {
	stored, problem := terms.Extract(consent)
	if problem != nil {
		return []string{fhir.AsRefusal(problem).Message, "Until it is corrected, all of the patient's data is withheld."}
	}
	var sentences []string
	if stored == "" {
		status := strings.TrimSpace(consent.Get("status").Str)
		if status == "active" {
			return []string{"This Consent is not about privacy, so it has no effect here."}
		}
		sentences = []string{"This Consent is " + status + ", so it has no effect."}
		if stored, problem = terms.Extract(asActive(consent)); stored == "" || problem != nil {
			return sentences
		}
		sentences[0] += " It says:"
	}
	c := terms.Site{Zone: time.UTC}.Read(consentstore.Consent{Terms: stored})
	return append(sentences, namer(name).consent(c)...)
}

func asActive(consent gjson.Result) gjson.Result {
	members := map[string]json.RawMessage{}
	for name, value := range consent.Map() {
		members[name] = json.RawMessage(value.Raw)
	}
	members["status"] = json.RawMessage(`"active"`)
	text, _ := json.Marshal(members) // what is not JSON gives a Consent that is not understood
	return gjson.ParseBytes(text)
}

// consent gives provisions their types as provisions.rego does.
func (n namer) consent(c terms.Consent) []string {
	var root terms.Provision
	if c.Provision != nil {
		root = *c.Provision
	}
	if root.Type != "" {
		return n.provisions(root, root.Type, "", 0)
	}
	root.Provision = slices.Clone(root.Provision)
	for i := range root.Provision {
		if root.Provision[i].Type == "" {
			root.Provision[i].Type = "deny"
		}
	}
	optIn := slices.ContainsFunc(c.PolicyRule.Coding, func(c terms.Coding) bool { return c.Code == "OPTIN" })
	limited := len(root.Actor)+len(root.Purpose)+len(root.SecurityLabel)+len(root.Class)+len(root.Code)+len(root.Data) > 0 || root.DataPeriod != nil
	whole := terms.Provision{Period: root.Period}
	kind := "permit"
	if !optIn {
		// An OPTOUT denies everything, whatever its root names. Only a permit below that opens it.
		if !slices.ContainsFunc(root.Provision, mayOpen) {
			return n.provisions(whole, "deny", "", 0)
		}
		kind, limited = "deny", limited || !aboutReading(root)
	}
	if !limited {
		return n.provisions(root, kind, "", 0)
	}
	root.Period = nil
	return append(n.provisions(whole, kind, "", 0), n.provisions(root, "deny", kind, 1)...)
}

// mayOpen reports whether a provision with a type is a permit, or could hold one.
func mayOpen(p terms.Provision) bool { return p.Type == "permit" || len(p.Provision) > 0 }

func (n namer) provisions(p terms.Provision, kind, parent string, depth int) []string {
	rule := residual.Rule{Type: kind, SecurityLabel: p.SecurityLabel, DataPeriod: p.DataPeriod, Data: p.Data, Class: p.Class, Code: p.Code}
	var recipients []string
	for _, actor := range p.Actor {
		if slices.ContainsFunc(actor.Role.Coding, func(c terms.Coding) bool { return c.Code == "AUT" }) {
			rule.Author = append(rule.Author, actor.Reference)
		} else {
			recipients = append(recipients, actor.Reference.Reference)
		}
	}
	data, audience := n.data(rule), n.audience(recipients, p.Purpose)
	if depth > 0 && len(recipients) == 0 {
		audience = "the same callers" + strings.TrimPrefix(audience, "everyone")
	}
	if depth > 0 && data == "all data" && (depth > 1 || parent == "deny") {
		data = "that data"
	}
	text := "withhold " + data + " from " + audience
	if kind == "permit" {
		text = "release " + data + " to " + audience
	}
	if p.Period != nil {
		text += ", " + period(p.Period)
	}
	switch {
	case depth == 0:
		text = capital(text)
	case kind == parent:
		text = "Also, " + text
	case depth == 1:
		text = "As an exception, " + text
	default:
		text = "As an exception to that, " + text
	}
	sentences := []string{text + "."}
	if !aboutReading(p) {
		sentences[0] += " This is only about collecting or correcting data, so it has no effect here."
	} else if depth == 0 && kind == "deny" && slices.Contains(p.Purpose, terms.Coding{System: terms.ActReason, Code: "TREAT"}) {
		sentences[0] += " As that covers treatment, it also covers every purpose that no permit names."
	}
	for _, child := range p.Provision {
		childKind := cmp.Or(child.Type, map[string]string{"permit": "deny", "deny": "permit"}[kind])
		// A deny that names reading holds even below a provision that is ignored.
		if aboutReading(p) || childKind == "deny" && len(child.Action) > 0 && aboutReading(child) {
			sentences = append(sentences, n.provisions(child, childKind, kind, depth+1)...)
		}
	}
	return sentences
}

func aboutReading(p terms.Provision) bool {
	return len(p.Action) == 0 || slices.ContainsFunc(p.Action, func(c terms.Concept) bool {
		return slices.Contains([]string{"access", "use", "disclose"}, c.Coding[0].Code)
	})
}
