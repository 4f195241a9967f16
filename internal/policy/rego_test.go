package policy

import (
	"bytes"
	"strings"
	"testing"

	"github.com/open-policy-agent/opa/v1/format"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/terms"
)

func TestTheRegoIsFormattedAndPassesItsTests(t *testing.T) {
	sources := builtInFiles()
	for name, source := range sources {
		if formatted, err := format.Source(name, []byte(source.text)); err != nil || !bytes.Equal(formatted, []byte(source.text)) {
			t.Errorf("%s is not formatted (%v)", name, err)
		}
		if _, ok := sources[strings.TrimSuffix(strings.TrimSuffix(name, ".rego"), "_test")+"_test.rego"]; !ok {
			t.Errorf("%s has no test beside it", name)
		}
	}
	var out strings.Builder
	if _, err := sources.compile(); err != nil {
		t.Error(err)
	}
	if err := Test(t.Context(), TestOptions{Out: &out}); err != nil || !strings.Contains(out.String(), ", 0 failed") {
		t.Errorf("%v\n%s", err, &out)
	}
}

func TestEveryPurposeOfActReasonIsUnderItsParents(t *testing.T) {
	system := gjson.Parse(shared(t, "r4-definitions/CodeSystem-v3-ActReason.json")[0])
	e, checked := engine(t, closed), 0
	var visit func(concept gjson.Result, above []string)
	visit = func(concept gjson.Result, above []string) {
		code := concept.Get("code").Str
		for _, parent := range above {
			if checked++; !decide(t, e, who(code), consents(`{PERMIT,purpose(`+parent+`)}`), today).Whole() {
				t.Errorf("%s is not under %s in %s", code, parent, terms.ActReason)
			}
		}
		if above != nil || code == "PurposeOfUse" {
			above = append(above[:len(above):len(above)], code)
		}
		for _, child := range concept.Get("concept").Array() {
			visit(child, above)
		}
	}
	if visit(system, nil); checked < 100 {
		t.Errorf("checked only %d pairs", checked)
	}
}
