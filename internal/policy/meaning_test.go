package policy

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
)

func chart(t testing.TB) server {
	observation := func(id, labels, date string) string {
		security := strings.Replace(expand("label("+labels+")"), "securityLabel", "security", 1)
		return fmt.Sprintf(`{"resourceType":"Observation","id":%q,"meta":{%s},"effectiveDateTime":%q}`, id, security, date)
	}
	return server{}.add(t, observation("n21", "", "2021-05-05"), observation("n22", "N", "2022-05-05"),
		observation("psy22", "PSY", "2022-06-06"), observation("sud21", "R OPIOIDUD", "2021-06-06"), observation("v21", "V", "2021-07-07"))
}

const (
	everything = "n21 n22 psy22 sud21 v21"
	normal     = "n21 n22"
	nothing    = ""
)

// A meaning is some Consents, and the Observations of the chart that each caller gets under them.
type meaning struct {
	name     string
	options  Options
	consents []string
	gets     map[string]string
}

type gets = map[string]string

var closed = Options{Implicit: "deny"}

func on(short ...string) []string { return short }

func check(t *testing.T, meanings []meaning) {
	data, engines := chart(t), map[string]*Engine{}
	for _, m := range meanings {
		t.Run(m.name, func(t *testing.T) {
			key := fmt.Sprint(m.options)
			if engines[key] == nil {
				engines[key] = engine(t, m.options)
			}
			for words, want := range m.gets {
				d := decide(t, engines[key], who(words), consents(m.consents...), today)
				if got := strings.Join(data.visible(t, engines[key], d, "Observation"), " "); got != want {
					shown, _ := json.Marshal(d)
					t.Errorf("caller %q got %q, want %q\n%s", words, got, want, shown)
				}
			}
		})
	}
}

func TestOnlyConsentsInForceCount(t *testing.T) {
	ahead := Options{Zone: time.FixedZone("", 13*3600)}
	check(t, []meaning{
		{"an end covers its whole day", Options{}, on(`{DENY,period(- 2025-06-15)}`), gets{"": nothing}},
		{"an end covers its whole month", Options{}, on(`{DENY,period(- 2025-06)}`), gets{"": nothing}},
		{"an end covers its whole year", Options{}, on(`{DENY,period(2025 2025)}`), gets{"": nothing}},
		{"a far end is fine", Options{}, on(`{DENY,period(0001-01-01 9999-12-31)}`), gets{"": nothing}},
		{"an ended Consent", Options{}, on(`{DENY,period(- 2025-06-14)}`), gets{"": everything}},
		{"a future Consent", Options{}, on(`{DENY,period(2025-06-16 -)}`), gets{"": everything}},
		{"days are the site's", ahead, on(`{DENY,period(2025-06-16 -)}`), gets{"": nothing}},
		{"a category by code alone", Options{Categories: []string{"x"}}, on(`category(s|x),"provision":{DENY,label(R)}`, `category(s|y),"provision":{DENY}`), gets{"": normal}},
		{"doubt in another category", Options{Categories: []string{"x"}}, on(`category(s|y)`), gets{"": everything}},
		{"doubt about the category", Options{Categories: []string{"x"}}, on(`"category":"y","provision":{PERMIT}`), gets{"": nothing}},
	})
}

func TestAProvisionAppliesWhenAllItsElementsMatch(t *testing.T) {
	check(t, []meaning{
		{"all elements, any value", Options{}, on(`{DENY,actor(Practitioner/a Practitioner/b),purpose(HRESCH HMARKT)}`),
			gets{"Practitioner/b HMARKT": nothing, "Practitioner/b TREAT": everything, "Practitioner/c HMARKT": everything}},
		{"data elements too", Options{}, on(`{DENY,label(R),dataPeriod(2022 2022)}`), gets{"": "n21 n22 sud21 v21"}},
		{"its own period", Options{}, on(`{PERMIT,nested[{DENY,period(- 2024)},{DENY,period(2025 -),label(V)}]}`), gets{"": "n21 n22 psy22 sud21"}},
		{"a deny of correcting is ignored", Options{}, on(`{DENY,action(correct collect)}`), gets{"": everything}},
		{"a permit to collect is ignored", closed, on(`{PERMIT,action(collect)}`), gets{"": nothing}},
		{"and does not replace the implicit policy", Options{}, on(`{PERMIT,action(collect),label(N)}`), gets{"": everything}},
		{"a deny of disclosing holds inside a permit to collect", Options{}, on(`{PERMIT,action(collect),nested[{DENY,action(disclose),label(R)}]}`), gets{"": normal}},
		{"one with no action of its own is about collecting", Options{}, on(`{PERMIT,action(collect),nested[{DENY,label(R)}]}`), gets{"": everything}},
		{"and it ends with its parent", Options{}, on(`{PERMIT,nested[{PERMIT,action(collect),period(- 2024),nested[{DENY,action(disclose)}]}]}`), gets{"": everything}},
		{"a deny of disclosing holds", Options{}, on(`{DENY,action(correct disclose)}`), gets{"": nothing}},
		{"an author is no recipient", closed, on(`{PERMIT,author(Practitioner/a)}`), gets{"Practitioner/a": nothing}},
		{"by conditional reference", Options{}, on(`{DENY,actor(Practitioner?identifier=http://npi%7C1)}`),
			gets{"Practitioner?identifier=http://npi|1": nothing, "Organization?identifier=http://npi|1": everything, "?identifier=http://npi|1": nothing}},
		{"by identifier with no type", Options{}, on(`{DENY,"actor":[{"reference":{"identifier":{"system":"s","value":"1"}}}]}`),
			gets{"Organization?identifier=s|1": nothing, "Organization?identifier=s|11": everything}},
		{"a deny by a value with no system", Options{}, on(`{DENY,"actor":[{"reference":{"identifier":{"value":"1"}}}]}`), gets{"Practitioner?identifier=s|1": nothing}},
		{"a permit by a value with no system", closed, on(`{PERMIT,"actor":[{"reference":{"identifier":{"value":"1"}}}]}`), gets{"Practitioner?identifier=s|1": nothing}},
		{"by local URL", Options{Bases: server{}.Bases()}, on(`{DENY,actor(https://fhir.example.org/r4/Practitioner/a/_history/2 https://elsewhere.example/Practitioner/b)}`),
			gets{"Practitioner/a": nothing, "Practitioner/b": everything}},
	})
}

func TestNestedProvisionsOverrideTheirParents(t *testing.T) {
	check(t, []meaning{
		{"a root deny grants nothing", closed, on(`{DENY,label(R)}`), gets{"TREAT": nothing}},
		{"no type is the parent's opposite", closed, on(`{PERMIT,nested[{label(R),nested[{dataPeriod(2021 2021),nested[{label(V)}]}]}]}`), gets{"": "n21 n22 sud21"}},
		{"deny wins between siblings", closed, on(`{DENY,nested[{DENY,label(ETH)},{PERMIT,label(R)}]}`), gets{"": "n21 n22 psy22"}},
		{"whichever is first", closed, on(`{DENY,nested[{PERMIT,label(R)},{DENY,label(ETH)}]}`), gets{"": "n21 n22 psy22"}},
		{"an exception does not beat its parent's sibling", closed, on(`{PERMIT,nested[{DENY,label(R),nested[{PERMIT,actor(Practitioner/a)}]},{DENY,label(PSY)}]}`),
			gets{"Practitioner/a": "n21 n22 sud21 v21", "Practitioner/b": normal}},
		{"a nested permit widens the data and keeps the purpose", closed, on(`{PERMIT,purpose(TREAT),label(N),nested[{PERMIT,actor(Practitioner/a),instance(Observation/v21)}]}`),
			gets{"Practitioner/a TREAT": "n21 n22 v21", "Practitioner/a HRESCH": nothing}},
		{"a nested deny covers what a sibling widens", closed, on(`{PERMIT,label(N),nested[{PERMIT,label(V)},{DENY,label(SUD)}]}`), gets{"": "n21 n22 psy22 v21"}},
		{"an exception stays in its deny's data", closed, on(`{DENY,dataPeriod(2022 2022),nested[{PERMIT,label(N)}]}`), gets{"": "n22"}},
		{"and leaves the rest to the implicit policy", Options{}, on(`{DENY,dataPeriod(2022 2022),nested[{PERMIT,label(N)}]}`), gets{"HPAYMT": "n21 n22 sud21 v21"}},
		{"an exception needs its parent to apply", closed, on(`{DENY,actor(Organization/o),nested[{PERMIT,actor(Practitioner/a)}]}`),
			gets{"Practitioner/a": nothing, "Practitioner/a Organization/o": everything}},
		{"a deny holds for a purpose outside its permit", Options{}, on(`{PERMIT,purpose(HRESCH),nested[{DENY,purpose(HMARKT)}]}`),
			gets{"HMARKT": nothing, "HRESCH": everything, "TREAT": everything}},
		{"and for an actor outside it", Options{}, on(`{PERMIT,actor(Practitioner/a),nested[{DENY,actor(Practitioner/b)}]}`),
			gets{"Practitioner/b TREAT": nothing, "Practitioner/a TREAT": everything, "Practitioner/c TREAT": everything}},
		{"which lets no outsider reach a grant below", closed, on(`{PERMIT,actor(Organization/o),nested[{DENY,actor(Practitioner/b),nested[{PERMIT,label(N)}]}]}`),
			gets{"Practitioner/b": nothing, "Practitioner/b Organization/o": normal}},
		{"a deny in a deny keeps its data", Options{}, on(`{DENY,actor(Organization/o),label(R),nested[{DENY,actor(Organization/p)}]}`), gets{"Organization/p": normal}},
		{"a deny in a deny adds to it", Options{}, on(`{DENY,actor(Organization/o),nested[{DENY,actor(Organization/p)}]}`),
			gets{"Organization/o": nothing, "Organization/p": nothing, "Organization/q": everything}},
	})
}

func TestPolicyRuleStandsInForAMissingRootType(t *testing.T) {
	check(t, []meaning{
		{"OPTOUT alone", Options{}, on(`rule(OPTOUT)`), gets{"BTG": nothing}},
		{"OPTOUT ignores the root's conditions", Options{}, on(`rule(OPTOUT),"provision":{actor(Organization/o),label(R),nested[{label(PSY)}]}`), gets{"Organization/o": nothing, "Organization/p": nothing}},
		{"OPTOUT keeps its period", Options{}, on(`rule(OPTOUT),"provision":{period(- 2024)}`), gets{"": everything}},
		{"OPTOUT opens to a permit that says so", Options{}, on(`rule(OPTOUT),"provision":{nested[{PERMIT,purpose(BTG)}]}`), gets{"BTG": everything, "TREAT": nothing}},
		{"OPTIN alone", closed, on(`rule(OPTIN)`), gets{"": everything}},
		{"OPTIN denies the root's actors", closed, on(`rule(OPTIN),"provision":{actor(Practitioner/a)}`), gets{"Practitioner/a": nothing, "Practitioner/b": everything}},
		{"OPTIN denies the root's purposes", closed, on(`rule(OPTIN),"provision":{purpose(HRESCH)}`), gets{"HRESCH": nothing, "TREAT": everything}},
		{"OPTIN does not name a purpose", closed, on(`rule(OPTIN),"provision":{purpose(TREAT)}`), gets{"HRESCH": nothing}},
		{"OPTIN denies the root's data", closed, on(`rule(OPTIN),"provision":{label(R)}`), gets{"": normal}},
		{"OPTIN with an untyped exception", closed, on(`rule(OPTIN),"provision":{nested[{label(R)}]}`), gets{"": normal}},
		{"a root type wins", closed, on(`rule(OPTIN),"provision":{DENY,label(R)}`), gets{"": nothing}},
		{"another rule is not understood", Options{}, on(`rule(OPTINR)`, `{PERMIT}`), gets{"TREAT": nothing}},
		{"a modifier is not understood", Options{}, on(`{PERMIT,nested[{"modifierExtension":[{"url":"x"}]}]}`), gets{"TREAT": nothing}},
	})
}

func TestSeveralConsentsCombine(t *testing.T) {
	check(t, []meaning{
		{"any deny withholds", closed, on(`{PERMIT,actor(Practitioner/a)}`, `{DENY,label(R)}`), gets{"Practitioner/a": normal}},
		{"an exception opens only its own deny", Options{}, on(`{DENY,nested[{PERMIT,purpose(BTG)}]}`, `{DENY,label(V)}`), gets{"BTG": "n21 n22 psy22 sud21"}},
		{"an exception narrows no other permit", closed, on(`{DENY,label(R),nested[{PERMIT,purpose(BTG)}]}`, `{PERMIT}`), gets{"BTG": everything, "TREAT": normal}},
		{"nor widens a narrower one", closed, on(`{DENY,label(R),nested[{PERMIT,purpose(BTG)}]}`, `{PERMIT,label(N)}`), gets{"BTG": normal}},
		{"the narrower general permit holds", closed, on(`{PERMIT,label(N)}`, `{PERMIT}`, `{PERMIT,dataPeriod(2022 -)}`), gets{"TREAT": "n22"}},
		{"for purposes too", closed, on(`{PERMIT,purpose(TREAT)}`, `{PERMIT,purpose(TREAT HPAYMT)}`), gets{"TREAT": everything, "HPAYMT": nothing}},
		{"a permit for another purpose adds", closed, on(`{PERMIT,purpose(TREAT)}`, `{PERMIT,purpose(HPAYMT),label(N)}`), gets{"TREAT": everything, "HPAYMT": normal}},
		{"specific permits add up", closed, on(`{PERMIT,label(N)}`, `{PERMIT,dataPeriod(2022 -)}`, `{PERMIT,actor(Practitioner/a),label(PSY)}`, `{PERMIT,instance(Observation/v21)}`),
			gets{"Practitioner/a": "n22 psy22 v21", "Practitioner/b": "n22 v21"}},
		{"a joined record's deny holds, unopened", Options{}, on(`joined {DENY,nested[{PERMIT,purpose(BTG)}]}`), gets{"TREAT": nothing, "BTG": nothing}},
		{"a joined record's permit grants nothing", closed, on(`joined {PERMIT}`, `joined {PERMIT,actor(Practitioner/a)}`), gets{"Practitioner/a TREAT": nothing}},
		{"nor lifts a deny", Options{}, on(`{DENY,purpose(TREAT)}`, `joined {PERMIT,purpose(HRESCH)}`), gets{"HRESCH": nothing}},
		{"but its limits hold", Options{}, on(`joined {PERMIT,purpose(TREAT),label(N)}`), gets{"TREAT": normal, "HRESCH": nothing}},
	})
}

func TestTheImplicitPolicyFillsIn(t *testing.T) {
	exclusive := Options{ExclusivePermits: true}
	check(t, []meaning{
		{"all-normal", Options{}, nil, gets{"": everything, "HMARKT": everything, "s|x": everything}},
		{"basic-normal", Options{Implicit: "basic-normal"}, nil, gets{"": nothing, "COC": everything, "HPAYMT": nothing, "TREAT HPAYMT": nothing}},
		{"break-glass-only", Options{Implicit: "break-glass-only"}, nil, gets{"ETREAT": nothing, "TREAT BTG": everything}},
		{"deny", closed, nil, gets{"BTG": nothing}},
		{"whole terms replace it", Options{}, on(`{PERMIT,purpose(TREAT),instance(Observation/n21)}`), gets{"TREAT": "n21", "HPAYMT": nothing}},
		{"a permit for an actor leaves treatment", Options{}, on(`{PERMIT,actor(Practitioner/a),label(N)}`),
			gets{"Practitioner/a TREAT": everything, "Practitioner/b TREAT": everything, "Practitioner/a HPAYMT": normal}},
		{"a permit for break-glass leaves treatment", Options{}, on(`{PERMIT,purpose(BTG),label(N)}`), gets{"TREAT": everything, "BTG": everything}},
		{"a permit for research limits research", Options{}, on(`{PERMIT,purpose(HRESCH),label(N)}`), gets{"TREAT": everything, "HRESCH": normal}},
		{"exclusive permits for actors", exclusive, on(`{PERMIT,actor(Practitioner/a),label(N)}`), gets{"Practitioner/a TREAT": normal, "Practitioner/b TREAT": nothing}},
		{"exclusive permits for research", exclusive, on(`{PERMIT,purpose(HRESCH)}`), gets{"HRESCH": everything, "TREAT": nothing, "": nothing}},
	})
}

func TestPurposesFollowTheHierarchy(t *testing.T) {
	placed := Options{Implicit: "deny", Purposes: map[string]string{"s|study": "CLINTRCH", "s|arm": "s|study"}}
	check(t, []meaning{
		{"a permit covers what is below", closed, on(`{PERMIT,purpose(ETREAT HPAYMT)}`), gets{"BTG": everything, "ELIGVER": everything, "TREAT": nothing, "TREAT BTG": everything}},
		{"each purpose must be allowed", closed, on(`{PERMIT,purpose(HPAYMT),label(N)}`, `{PERMIT,purpose(HRESCH),dataPeriod(2022 -)}`, `{PERMIT,purpose(TREAT)}`),
			gets{"HPAYMT HRESCH": "n22", "HPAYMT TREAT": normal, "HPAYMT HMARKT": nothing}},
		{"a deny of treatment covers what no permit names", Options{}, on(`{DENY,purpose(TREAT)}`, `{PERMIT,purpose(HRESCH),actor(Organization/o),label(N)}`),
			gets{"HMARKT": nothing, "Organization/o HRESCH": normal, "Organization/p HRESCH": nothing}},
		{"an exception to a deny of treatment is for treatment", closed, on(`{DENY,purpose(TREAT),nested[{PERMIT,actor(Practitioner/a)}]}`),
			gets{"Practitioner/a TREAT": everything, "Practitioner/a HMARKT": nothing, "Practitioner/a": nothing, "Practitioner/a s|x": nothing}},
		{"or for the purposes that it names", closed, on(`{DENY,purpose(TREAT),nested[{PERMIT,purpose(HRESCH s|x),label(N),nested[{PERMIT,actor(Practitioner/a)}]}]}`),
			gets{"HRESCH": normal, "s|x": normal, "Practitioner/a HRESCH": everything, "Practitioner/a HMARKT": nothing}},
		{"an old blanket permit names nothing", Options{}, on(`{DENY,purpose(TREAT)}`, `{PERMIT}`), gets{"HRESCH": nothing}},
		{"a plain opt-out covers what a permit names", Options{}, on(`{DENY}`, `{PERMIT,purpose(HRESCH BTG)}`), gets{"HRESCH": nothing, "BTG": nothing}},
		{"a deny of treatment names break-glass", Options{}, on(`{DENY,purpose(TREAT)}`, `{PERMIT,purpose(BTG)}`), gets{"BTG": nothing}},
		{"a deny of research covers research alone", Options{}, on(`{DENY,purpose(HRESCH)}`),
			gets{"CLINTRCHPC": nothing, "TREAT": everything, "": nothing, "s|x": nothing, "TREAT s|x": nothing, "PurposeOfUse": nothing}},
		{"a deny inherits its limit", Options{}, on(`{PERMIT,purpose(HRESCH),nested[{DENY,label(R)}]}`), gets{"": normal, "TREAT": everything}},
		{"an unknown code matches a permit exactly", closed, on(`{PERMIT,purpose(s|x)}`), gets{"s|x": everything, "t|x": nothing, "": nothing}},
		{"a site's codes have a place", placed, on(`{PERMIT,purpose(HRESCH)}`, `{DENY,purpose(HMARKT)}`), gets{"s|arm": everything, "s|other": nothing}},
		{"a site's codes have children", placed, on(`{PERMIT,purpose(s|study)}`), gets{"s|arm": everything, "CLINTRCH": nothing}},
		{"a deny whose system is spelt with https", Options{}, on(`{DENY,purpose(https://terminology.hl7.org/CodeSystem/v3-ActReason|HRESCH)}`), gets{"HRESCH": nothing, "TREAT": everything}},
		{"or as a bare OID", Options{}, on(`{DENY,label(2.16.840.1.113883.5.25|R)}`), gets{"": normal}},
		{"ActReason by its OID", closed, on(`{PERMIT,purpose(TREAT)}`), gets{"urn:oid:2.16.840.1.113883.5.8|BTG": everything}},
		{"no purpose gets no grant for treatment", Options{}, on(`{PERMIT,label(N)}`, `{PERMIT,actor(Practitioner/a),purpose(TREAT)}`),
			gets{"Practitioner/a": normal, "Practitioner/a TREAT": everything}},
		{"no purpose is held to an exclusive permit", Options{ExclusivePermits: true}, on(`{PERMIT,actor(Practitioner/a),purpose(TREAT),label(N)}`), gets{"Practitioner/a": normal}},
		{"no purpose is held to whole terms", Options{}, on(`{PERMIT,purpose(TREAT),label(N),nested[{PERMIT,purpose(BTG)}]}`), gets{"": normal}},
	})
}

func TestACallerWithNoActorsEscapesADenyUnlessTheSiteSaysOtherwise(t *testing.T) {
	strict := Options{DenyUnknownActors: true}
	check(t, []meaning{
		{"by default", Options{}, on(`{DENY,actor(Practitioner/a)}`), gets{"": everything}},
		{"with the setting", strict, on(`{DENY,actor(Practitioner/a)}`), gets{"": nothing, "Practitioner/b": everything}},
		{"which opens no permit", strict, on(`{DENY,nested[{PERMIT,actor(Practitioner/a)}]}`), gets{"": nothing}},
	})
}

func TestTwoHundredConsentsForOnePatientAllCount(t *testing.T) {
	e, data, list := engine(t, closed), chart(t), consents(manyConsents()...)
	for words, want := range (gets{"Practitioner/p0 TREAT": "n21 n22 psy22 sud21", "Practitioner/p197 TREAT": nothing, "Practitioner/x TREAT": normal}) {
		if got := strings.Join(data.visible(t, e, decide(t, e, who(words), list, today), "Observation"), " "); got != want {
			t.Errorf("%s got %q, want %q", words, got, want)
		}
	}
}

func manyConsents() (short []string) {
	for i := range 200 {
		short = append(short, fmt.Sprintf([]string{
			`{PERMIT,actor(Practitioner/p%d),purpose(TREAT),label(R)}`,
			`{DENY,actor(Practitioner/p%d)}`,
			`{PERMIT,purpose(TREAT HPAYMT),label(N),nested[{DENY,instance(Observation/o%d)}]}`,
			`{PERMIT,dataPeriod(1%03d -)}`,
		}[i%4], i))
	}
	return short
}
