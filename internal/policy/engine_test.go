package policy

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

func siteDir(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		name = filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func siteRules(t *testing.T, rules string) Options {
	return Options{Dir: siteDir(t, map[string]string{"site.rego": "package consentgate.site\n" + rules})}
}

func TestSiteRulesJudgeRequestsDecisionsAndResources(t *testing.T) {
	e := engine(t, siteRules(t, `
deny_request contains "no-sorting" if { input.request.params._sort; input.request.type == "Patient"; count(input.caller.roles) == 0 }
deny contains "no-research-category" if { input.consents[_].category[_].coding[_].code == "x"; input.caller.claims.team == "lab" }
withhold contains "draft" if input.resource.status == "preliminary"`))
	if !e.JudgesRequests() || !e.JudgesResources() {
		t.Error("the site's rules were not noticed")
	}
	for _, params := range []url.Values{nil, {"_sort": {"name"}}} {
		reasons, err := e.DenyRequest(t.Context(), who(""), Request{Method: "GET", Type: "Patient", Params: params})
		if err != nil || slices.Equal(reasons, []string{"no-sorting"}) != (params != nil) {
			t.Errorf("%v: %v, %v", params, reasons, err)
		}
	}
	for status, want := range map[string][]string{"preliminary": {"draft"}, "final": nil} {
		if reasons, err := e.Withhold(t.Context(), who(""), fmt.Appendf(nil, `{"status":%q}`, status)); err != nil || !slices.Equal(reasons, want) {
			t.Errorf("%s: %v, %v", status, reasons, err)
		}
	}
	list := consents(`category(s|x),"provision":{PERMIT}`)
	if d := decide(t, e, &caller.Caller{Claims: map[string]any{"team": "lab"}}, list, today); !d.Nothing() ||
		d.Reason != "site-deny" || !slices.Equal(d.SiteReasons, []string{"no-research-category"}) {
		t.Errorf("got %+v", d)
	}
	if d := decide(t, e, &caller.Caller{Claims: map[string]any{"team": "ward"}}, list, today); !d.Whole() {
		t.Errorf("got %+v", d)
	}
}

func TestWithoutSiteRulesOnlyANamedActorNeedsActors(t *testing.T) {
	e := engine(t, Options{})
	if e.JudgesRequests() || e.JudgesResources() || e.NeedsActors(consents(`{DENY}`)) ||
		!e.NeedsActors(consents(`{DENY}`, `{DENY,nested[{actor(Group/g)}]}`)) {
		t.Error("wrong needs")
	}
}

func TestASiteFileReplacesTheBuiltInOfItsPath(t *testing.T) {
	e := engine(t, Options{Dir: siteDir(t, map[string]string{
		"consentgate/implicit.rego": "package consentgate.implicit\nallows(purpose) if endswith(purpose, `|HPAYMT`)",
		"..data/site.rego":          "not Rego", "site_test.rego": "not Rego",
	})})
	if !decide(t, e, who("HPAYMT"), nil, today).Whole() || !decide(t, e, who("TREAT"), nil, today).Nothing() {
		t.Error("the built-in file still decides")
	}
}

func TestTheRevisionFollowsPoliciesAndSettingsButNotEncodings(t *testing.T) {
	const text = "package consentgate.site\n\ndeny contains \"always\"\n"
	revision := func(text string) string {
		return engine(t, Options{Dir: siteDir(t, map[string]string{"site.rego": text})}).Revision()
	}
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	clean := revision(text)
	if revision(utf16) != clean || revision("\uFEFF"+strings.ReplaceAll(text, "\n", "\r\n")) != clean {
		t.Error("the encoding changed the policy")
	}
	if plain := engine(t, Options{}).Revision(); plain == clean || plain == engine(t, closed).Revision() {
		t.Error("different policies have one revision")
	}
}

func TestAWrongSettingOrPolicyStopsTheStart(t *testing.T) {
	for want, o := range map[string]Options{
		`implicit_policy "open"`:                   {Implicit: "open"},
		`consent_category "s|"`:                    {Categories: []string{"s|"}},
		`purpose "study"`:                          {Purposes: map[string]string{"study": "HRESCH"}},
		`purpose s|x: it must`:                     {Purposes: map[string]string{"s|x": "RESEARCH"}},
		"policy_dir":                               {Dir: filepath.Join(t.TempDir(), "missing")},
		"site.rego:3: rego_parse_error":            siteRules(t, "\ndeny contains )"),
		"site.rego:2: deny must be a set":          siteRules(t, "deny if input.now > 0"),
		"undefined function http.send":             siteRules(t, `deny contains "x" if http.send({})`),
		"undefined function opa.runtime":           siteRules(t, `deny contains "x" if opa.runtime()`),
		"undefined function net.lookup_ip_addr":    siteRules(t, `deny contains "x" if net.lookup_ip_addr("")`),
		"a.rego:2: withhold has no effect outside": {Dir: siteDir(t, map[string]string{"a.rego": "package site\nwithhold contains 1"})},
	} {
		if _, err := New(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAPolicyThatFailsRefusesAndQuotesNoInput(t *testing.T) {
	replaced := func(rules string) Options {
		return Options{Dir: siteDir(t, map[string]string{"consentgate/decision.rego": "package consentgate\n" + rules})}
	}
	for want, o := range map[string]Options{
		"site.rego:2: eval_builtin_error": siteRules(t, `deny contains "x" if to_number(input.caller.subject) > 1`),
		"is undefined":                    replaced(`decision := 1 if input.caller.claims.nothing`),
		"is not a decision":               replaced(`decision := {"effect": "maybe", "reason": "x"}`),
	} {
		d, err := engine(t, o).Decide(t.Context(), who(""), Patient{}, nil, today)
		if d != nil || err == nil || fhir.AsRefusal(err).Reason != "policy-error" || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "someone") {
			t.Errorf("got %v, %v; want %s", d, err, want)
		}
	}
	if _, err := engine(t, siteRules(t, `withhold contains 1`)).Withhold(t.Context(), who(""), []byte(`{}`)); err == nil {
		t.Error("a reason that is no string was accepted")
	}
}

func TestARunawayRuleIsStopped(t *testing.T) {
	e := engine(t, siteRules(t, `deny contains "x" if { r := numbers.range(1, 2000); some a in r; some b in r; some c in r; a + b + c < 0 }`))
	e.current.Load().decision.limit = 20 * time.Millisecond
	if _, err := e.Decide(t.Context(), who(""), Patient{}, nil, today); err == nil || fhir.AsRefusal(err).Status != 503 {
		t.Errorf("got %v", err)
	}
}

func TestADecisionIsRememberedUntilAPeriodBoundary(t *testing.T) {
	e, asker := engine(t, Options{}), who("")
	list := consents(`{PERMIT,nested[{DENY,period(2025-06-16 2025-06-16)}]}`)
	midnight := today.Add(12 * time.Hour)
	first := decide(t, e, asker, list, today)
	if decide(t, e, asker, list, midnight.Add(-1)) != first || !first.Until.Equal(midnight) {
		t.Errorf("not remembered up to midnight: %+v", first)
	}
	for _, step := range []struct {
		now    time.Time
		denied bool
	}{{midnight, true}, {midnight.Add(24 * time.Hour), false}, {midnight, true}, {today, false}} {
		if decide(t, e, asker, list, step.now).Nothing() != step.denied {
			t.Errorf("at %v, denied is not %t", step.now, step.denied)
		}
	}
}

func TestSiteRulesSeeTheTimeAfresh(t *testing.T) {
	e, asker := engine(t, siteRules(t, `deny contains "afternoon" if time.clock(input.now)[0] >= 12`)), who("")
	if !decide(t, e, asker, nil, today.Add(-time.Millisecond)).Whole() || !decide(t, e, asker, nil, today).Nothing() {
		t.Error("the morning's decision outlived the morning")
	}
}

func TestUnreadableStoredTermsWithholdEverything(t *testing.T) {
	e := engine(t, Options{})
	for _, stored := range []string{"", "{", "{}", `{"provision":{"type":"permit","newer":1}}`, `{"provision":{"type":"permit","period":["x",""]}}`} {
		if d := decide(t, e, who(""), []consentstore.Consent{{ID: "c", Terms: stored, Named: true}}, today); d.Reason != "consent-not-understood" {
			t.Errorf("%s gave %+v", stored, d)
		}
	}
}
