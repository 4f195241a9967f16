package policy

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/open-policy-agent/opa/v1/rego"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

func TestAMistakeInASiteFolderIsNamedWithItsPlace(t *testing.T) {
	with := func(name, text string) Options {
		return Options{Dir: siteDir(t, map[string]string{name: text, "z.json": `{"a":{"b":1}}`})}
	}
	loop := t.TempDir()
	if err := os.Symlink(".", filepath.Join(loop, "again")); err != nil {
		t.Fatal(err)
	}
	for want, o := range map[string]Options{
		"site.rego:3: rego_type_error: undefined ref: input.caller.role": siteRules(t, "\n"+`deny contains "x" if "a" in input.caller.role`),
		`have: "purposes"`:                     siteRules(t, `deny contains "x" if { some c in input.consents; c.provision.purposes }`),
		"site.rego:2: deny is given only":      siteRules(t, "deny contains \"x\" if draft\ndraft if input.resource.status == \"draft\""),
		"site.rego:2: override must be a set":  siteRules(t, `override := true`),
		"undefined function json.match_schema": siteRules(t, `deny contains "x" if json.match_schema({}, {})`),
		"a.rego:2: override must be a set":     with("a.rego", "package consentgate.site.override\nreason := \"emergency\""),
		"a.rego:2: deny must be a set":         with("a.rego", "package consentgate\nsite.deny := true"),
		"override is a rule, and cannot be":    with("consentgate/site/a.yaml", "override: {mode: disabled}"),
		"site.rego:2: withold has no effect":   siteRules(t, `withold contains "x" if input.resource.id == "1"`), //nolint:misspell // that is the mistake
		"site.rego:2: no data file or package": siteRules(t, `deny contains "x" if input.caller.subject in data.lists.barred`),
		"a.json:2 is not UTF-8":                with("a.json", "{\"barred\":\n[\"Zo\xeb\"]}"),
		"a.json:2: invalid character":          with("a.json", "{\n,}"),
		"another file sets data.a.b too":       with("a/list.yaml", "b: 2"),
		"must hold an object":                  with("a.json", "[]"),
		"past the limit of 16 MiB":             with("a.json", strings.Repeat(" ", maxBytes+1)),
		"levels of folders":                    {Dir: loop},
	} {
		if _, err := New(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestDataFilesAreReadAtThePathOfTheirFolder(t *testing.T) {
	e := engine(t, Options{Dir: siteDir(t, map[string]string{
		"site.rego":        "package consentgate.site\ndeny contains data.why if input.caller.subject in data.lists.barred",
		"any.json":         "\uFEFF{\"why\":\r\n\"barred\"}",
		"lists/staff.yaml": "barred:\n  - someone\n",
	})})
	if d := decide(t, e, who(""), nil, today); !slices.Equal(d.SiteReasons, []string{"barred"}) {
		t.Errorf("got %+v", d)
	}
}

func TestASitePaysOnlyForTheInputThatItsRulesRead(t *testing.T) {
	everything := reads{actors: true, patient: true, record: true, time: true}
	for rules, want := range map[string]reads{
		`deny contains "x" if "a" in input.caller.roles` + "\n" + `withhold contains "x" if input.caller.actors[0]`: {},
		`deny contains "x" if f(1)` + "\n" + `f(_) := 1 if { false } else := count(input.caller.actors)`:            {actors: true},
		"import input.caller as c\n" + `deny contains "x" if object.get(c, "actors", 0)`:                            {actors: true},
		`deny contains "x" if input.caller[_] == []`:                                                                {actors: true},
		`deny contains $"{input.caller.actors}"`:                                                                    {actors: true},
		`limit contains {"reason": "x"} if data.consentgate.grants.explicit[_]`:                                     {actors: true, time: true},
		`override contains "x" if input.patient.reference == ""`:                                                    {patient: true},
		`deny contains "x" if time.now_ns() > 0`:                                                                    {time: true},
		`deny contains "x" if { all := input; count(all) > 0 }`:                                                     everything,
	} {
		sources, err := load(siteRules(t, rules).Dir, false)
		if err != nil {
			t.Fatal(err)
		}
		if c, err := sources.compile(); err != nil {
			t.Errorf("%s: %v", rules, err)
		} else if got := c.siteReads(); got != want {
			t.Errorf("%s: reads %+v", rules, got)
		}
	}
	added := Options{Dir: siteDir(t, map[string]string{"more.rego": "package consentgate.implicit\nallows(_) if input.caller.actors[0]"})}
	if !engine(t, added).NeedsActors(nil) {
		t.Error("a rule added to a built-in package was overlooked")
	}
}

func TestOnePatientsDecisionIsNotRememberedForAnother(t *testing.T) {
	e, asker := engine(t, siteRules(t, `deny contains "x" if [input.patient.reference, input.patient.resource.gender] == ["Patient/1", "male"]`)), who("")
	for _, step := range []struct {
		key, gender string
		denied      bool
	}{{"Patient/2", "male", false}, {"Patient/1", "other", false}, {"Patient/1", "male", true}} {
		d, err := e.Decide(t.Context(), asker, Patient{step.key, []byte(`{"gender":"` + step.gender + `"}`)}, nil, today)
		if err != nil || d.Nothing() != step.denied {
			t.Errorf("%v: %+v, %v", step, d, err)
		}
	}
}

func TestAMalformedLimitRefuses(t *testing.T) {
	e := engine(t, siteRules(t, `limit contains input.caller.claims.limit`))
	for _, limit := range []string{`"x"`, `{"securityLabel":[]}`, `{"reason":"x","labels":[]}`, `{"reason":"x","securityLabel":[{"code":"ETH"}]}`, `{"reason":"x","code":[{}]}`} {
		asker := &caller.Caller{Claims: map[string]any{"limit": json.RawMessage(limit)}}
		if _, err := e.Decide(t.Context(), asker, Patient{}, nil, today); err == nil || !strings.Contains(fhir.AsRefusal(err).Message, "has a limit that is not") {
			t.Errorf("%s: %v", limit, err)
		}
	}
}

func TestNothingIsReleasedOnABlankReason(t *testing.T) {
	optedOut := consents(`"provision":{"type":"deny"}`)
	for _, rule := range []string{
		`override contains input.caller.claims.why`,
		`set_aside contains {"consent": c.id, "reason": input.caller.claims.why} if some c in input.consents`,
	} {
		e := engine(t, siteRules(t, rule))
		for _, why := range []any{"emergency", nil, "", " ", false, 0} {
			d, err := e.Decide(t.Context(), &caller.Caller{Claims: map[string]any{"why": why}}, Patient{}, optedOut, today)
			if released := err == nil && !d.Nothing(); released != (why == "emergency") {
				t.Errorf("%s with %#v: %+v, %v", rule, why, d, err)
			}
		}
	}
}

func TestASetThatASiteRuleUsesIsAllowed(t *testing.T) {
	e := engine(t, siteRules(t, "barred contains \"someone\"\ndeny contains \"x\" if barred[input.caller.subject]"))
	if d := decide(t, e, who(""), nil, today); !d.Nothing() {
		t.Errorf("got %+v", d)
	}
}

func TestTheSchemaDescribesAllOfARealInput(t *testing.T) {
	e := engine(t, siteRules(t, `override contains "x" if input.patient.reference == ""`))
	list := consents(`category(s|x),"provision":{PERMIT,period(2020 2030),nested[{DENY,actor(Group/g),purpose(TREAT)}]}`, `{}`)
	g, err := e.Grounds(t.Context(), who("TREAT Group/g"), Patient{"Patient/1", []byte(`{}`)}, list, today)
	if err != nil {
		t.Fatal(err)
	}
	check := rego.New(rego.Query("json.match_schema(input.value, input.schema)"), rego.Input(map[string]any{"value": string(g.Input), "schema": Schema()}))
	if results, err := check.Eval(t.Context()); err != nil || results[0].Expressions[0].Value.([]any)[0] != true {
		t.Errorf("%v, %v", results, err)
	}
}

func TestTheStarterPassesItsTestsAndAFailureIsPlaced(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "rules")
	if _, err := Init(dir); err != nil {
		t.Fatal(err)
	}
	if _, err := Init(dir); err == nil {
		t.Error("a second init replaced the files")
	}
	var out strings.Builder
	o := TestOptions{Dir: dir, Run: "site_test", MinCoverage: 100, Out: &out}
	if err := Test(t.Context(), o); err != nil {
		t.Errorf("%v\n%s", err, &out)
	}
	save(t, dir, "more.rego", "package consentgate.site\n\nwithhold contains \"x\" if input.resource.id == \"1\"")
	if err := Test(t.Context(), o); err == nil || !strings.Contains(out.String(), "more.rego: no test reaches lines 3") {
		t.Errorf("%v\n%s", err, &out)
	}
	save(t, dir, "more_test.rego", "package site_test\ntest_wrong if { print(\"seen\"); 1 == 2 }")
	if err := Test(t.Context(), TestOptions{Dir: dir, Run: "wrong", Out: &out}); err == nil || !strings.Contains(out.String(), "more_test.rego:2  test_wrong\n      seen") {
		t.Errorf("%v\n%s", err, &out)
	}
	save(t, dir, "more_test.rego", "package site_test\ntest_reach if opa.runtime()")
	if err := Test(t.Context(), o); err == nil || !strings.Contains(err.Error(), "undefined function opa.runtime") {
		t.Errorf("a test has more capabilities than a policy: %v", err)
	}
}

func TestTheExamplesPassTheirTestsTogether(t *testing.T) {
	var out strings.Builder
	if err := Test(t.Context(), TestOptions{Dir: "../../policies/examples", Run: "examples", MinCoverage: 95, Out: &out}); err != nil {
		t.Errorf("%v\n%s", err, &out)
	}
}
