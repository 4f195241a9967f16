package explain

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/sample"
)

const examples = "../../policies/examples"

// Each patient has an ordinary Condition, NAME-plain, and one about substance use, NAME-eth.
var consentsOf = map[string]string{
	"free":   "",
	"teen":   "",
	"out":    optOut,
	"odd":    `"provision":{"type":"maybe"}`,
	"normal": `"provision":{"type":"permit",` + treatment + `,` + normal + `}`,
	"nested": `"provision":{"type":"permit","provision":[{"actor":[{"reference":{"reference":"Practitioner/other"}}]},{"securityLabel":[` + eth + `]}]}`,
	"trusts": `"provision":{"type":"permit",` + doctor + `,"securityLabel":[` + eth + `]}`,
	"past":   `"provision":{"type":"deny","period":{"end":"2001"}}`,
}

func world() []string {
	all := []string{`{"resourceType":"Practitioner","id":"dr"}`, `{"resourceType":"RelatedPerson","id":"mother","patient":{"reference":"Patient/teen"}}`}
	for id, members := range consentsOf {
		born := map[bool]int{true: time.Now().Year() - 15, false: 1970}[id == "teen"]
		condition := `{"resourceType":"Condition","id":"%s-%s",%s"subject":{"reference":"Patient/%[1]s"},"code":{"text":"a secret diagnosis"}}`
		all = append(all, fmt.Sprintf(`{"resourceType":"Patient","id":%q,"birthDate":"%d-01-01"}`, id, born),
			fmt.Sprintf(condition, id, "plain", ""), fmt.Sprintf(condition, id, "eth", `"meta":{"security":[`+eth+`]},`))
		if members != "" {
			all = append(all, consentOf(id, id, members))
		}
	}
	return all
}

func start(t *testing.T, dir string) *gatewaytest.Gateway {
	server := sample.New(sample.Options{})
	for _, resource := range world() {
		if err := server.Put([]byte(resource)); err != nil {
			t.Fatal(err)
		}
	}
	return gatewaytest.Start(t, gatewaytest.Options{
		Handler: server, Policy: policy.Options{Dir: dir},
		Routes: func(p gateway.Parts) []exchange.Route { return []exchange.Route{Route(p.Enforcer, p.Callers, false)} },
	})
}

func ask(t *testing.T, g *gatewaytest.Gateway, who *gatewaytest.Client, q Question) *Explanation {
	t.Helper()
	remote := Gateway{URL: g.URL, Token: g.As(caller.ConsentRecorder).Token}
	if who != nil {
		remote.CallerToken = who.Token
	}
	x, err := remote.Ask(t.Context(), q)
	if err != nil {
		t.Fatal(err)
	}
	return x
}

func says(t *testing.T, x *Explanation, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(x.Text(), part) {
			t.Errorf("%q is not in:\n%s", part, x.Text())
		}
	}
}

func reader(g *gatewaytest.Gateway, user, purpose string) *gatewaytest.Client {
	return g.With(map[string]any{
		"roles": []string{caller.Reader}, "fhirUser": user,
		"extensions": map[string]any{"ihe_iua": map[string]any{"purpose_of_use": hl7 + "v3-ActReason#" + purpose}},
	})
}

func write(t *testing.T, dir, name, text string) string {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, name)
}

func TestAnExplanationNamesTheProvisionAndWhatRemainsWithheld(t *testing.T) {
	g := start(t, "")
	treating, studying := Caller{Purposes: []string{"TREAT"}}, Caller{Purposes: []string{"HRESCH"}}
	for _, c := range []struct {
		q     Question
		parts []string
	}{
		{Question{Patient: "free"}, []string{"PERMIT  The caller gets all the data of Patient/free.", "implicit policy, all-normal"}},
		{Question{Patient: "Patient/out"}, []string{"DENY", "Consent/out, in provision, withholds all data from everyone.", "Reason consent-deny"}},
		{Question{Patient: "odd"}, []string{"Consent/odd cannot be understood, at Consent.provision.type"}},
		{Question{Patient: "past"}, []string{"PERMIT", "Consent/past does not count"}},
		{Question{Patient: "nobody"}, []string{"There is no record Patient/nobody."}},
		{Question{Patient: "normal", Caller: treating}, []string{"What remains withheld:\n  - All data, except data labelled normal (N) or lower."}},
		{Question{Patient: "normal", Caller: studying}, []string{"DENY", "Consent/normal, in provision, states the patient's whole terms"}},
		{Question{Patient: "free", Caller: Caller{Roles: []string{"Writer"}}}, []string{"DENY", "lacks the Reader role"}},
		{Question{Patient: "free", Caller: Caller{Claims: map[string]any{"scope": "patient/*.rs", "patient": "teen"}}}, []string{"DENY", "The scopes"}},
		{Question{Resource: "Condition/nested-eth"}, []string{"DENY", "Consent/nested, in provision.provision[1], withholds data labelled substance use (ETH)"}},
		{Question{Resource: "Condition/normal-eth", Caller: treating}, []string{"Consent/normal, in provision, releases data labelled normal", "outside what is released"}},
		{Question{Resource: "Condition/trusts-eth", Caller: Caller{Actors: []string{"Practitioner/dr"}}}, []string{"PERMIT", "to Practitioner/dr."}},
		{Question{Resource: "Practitioner/dr"}, []string{"PERMIT", "No patient"}},
	} {
		says(t, ask(t, g, nil, c.q), c.parts...)
	}
}

func TestAnExplanationAgreesWithEveryRead(t *testing.T) {
	for _, dir := range []string{"", examples} {
		g, effects := start(t, dir), map[string]int{}
		for _, who := range []*gatewaytest.Client{reader(g, "Practitioner/dr", "TREAT"), reader(g, "RelatedPerson/mother", "PUBHLTH")} {
			for id := range consentsOf {
				for _, key := range []string{"Condition/" + id + "-plain", "Condition/" + id + "-eth"} {
					x := ask(t, g, who, Question{Resource: key})
					who.Get("/fhir/" + key).Want(map[string]int{policy.Permit: http.StatusOK, policy.Deny: http.StatusForbidden}[x.Effect])
					if effects[x.Effect]++; len(x.Because) == 0 || strings.Contains(x.Text(), "another resource") {
						t.Errorf("no grounds in:\n%s", x.Text())
					}
				}
			}
		}
		if len(effects) != 2 {
			t.Errorf("the effects were %v", effects)
		}
	}
}

func TestTheExamplesHoldInAGatewayAndShowInTheAudit(t *testing.T) {
	g := start(t, examples)
	registry := g.With(map[string]any{"sub": "immunization-registry", "roles": []string{caller.Reader}})
	for _, c := range []struct {
		who                  *gatewaytest.Client
		resource, id, reason string
	}{
		{reader(g, "Patient/out", "PATRQT"), "out-eth", "site-override", "own-data"},
		{reader(g, "Patient/free", "PATRQT"), "out-plain", "consent-deny", ""},
		{reader(g, "Patient/free", "PATRQT"), "free-eth", "site-override", "own-data"},
		{reader(g, "Practitioner/dr", "PUBHLTH"), "out-plain", "site-set-aside", "public-health-reporting"},
		{reader(g, "Practitioner/dr", "TREAT"), "free-eth", "site-limit", "substance-use-needs-a-permit"},
		{reader(g, "Practitioner/dr", "TREAT"), "trusts-eth", "consent-permit", ""},
		{reader(g, "Practitioner/dr", "TREAT"), "nested-eth", "consent-limit", ""},
		{reader(g, "RelatedPerson/mother", "TREAT"), "teen-eth", "site-limit", "adolescent-privacy"},
		{reader(g, "RelatedPerson/mother", "TREAT"), "teen-plain", "implicit-permit", ""},
		{registry, "free-plain", "site-deny-request", "type-not-for-this-partner"},
	} {
		x := ask(t, g, c.who, Question{Resource: "Condition/" + c.resource})
		says(t, x, "Reason "+c.id, c.reason)
		before := len(g.Events())
		c.who.Get("/fhir/Condition/" + c.resource).Want(map[string]int{policy.Permit: http.StatusOK, policy.Deny: http.StatusForbidden}[x.Effect])
		if events := fmt.Sprint(g.Events()[before:]); !strings.Contains(events, c.id) || !strings.Contains(events, x.Revision) {
			t.Errorf("%s and the revision are not in %s", c.id, events)
		}
	}
	if x := ask(t, g, reader(g, "RelatedPerson/mother", "TREAT"), Question{Patient: "free"}); strings.Contains(x.Text(), "adolescent") {
		t.Errorf("an adult counts as an adolescent:\n%s", x.Text())
	}
	// These two have no Consents, so only who they are tells them apart.
	if got := reader(g, "Patient/free", "PATRQT").All("/fhir/Condition?_id=free-eth,teen-eth"); !slices.Equal(got, []string{"Condition/free-eth"}) {
		t.Errorf("a patient got %v", got)
	}
	if got := registry.All("/fhir/Patient?_id=free&_revinclude=Condition:subject"); !slices.Equal(got, []string{"Patient/free"}) {
		t.Errorf("the registry got %v", got)
	}
}

func TestTheRouteIsForRecordersIsAuditedAndShowsNoClinicalData(t *testing.T) {
	dir := t.TempDir()
	write(t, dir, "site.rego", "package consentgate.site\nwithhold contains \"coded\" if input.resource.code")
	g := start(t, dir)
	post := func(role, body string) *gatewaytest.Response { return g.As(role).Do("POST", "/explain", body) }
	const question = `{"resource":"Condition/free-plain"}`
	post(caller.Reader, question).Refused(http.StatusForbidden, "role-missing")
	before := len(g.Events())
	res := post(caller.Administrator, "\uFEFF"+question).Want(http.StatusOK).Lacks("secret diagnosis")
	if got := res.Get("because.0").Str; got != "The site's withhold rule withholds it: coded." {
		t.Error(got)
	}
	if events := fmt.Sprint(g.Events()[before:]); !strings.Contains(events, `"explain"`) || !strings.Contains(events, "Patient/free") {
		t.Errorf("the audit has %s", events)
	}
	for _, body := range []string{
		``, `{}`, `{"patient":"1","resource":"Condition/1"}`, `{"patient":"1","purpose":"TREAT"}`, `{"patient":"1"} {}`, `{"patient":"a b"}`,
		`{"resource":"Condition"}`, `{"patient":"1","caller":{"actors":["dr"]}}`, `{"patient":"1","caller":{"roles":["reader"]}}`,
		`{"patient":"1","caller_token":"x"}`, `{"patient":"1","request":"GET Nothing"}`,
	} {
		post(caller.ConsentRecorder, body).Refused(http.StatusBadRequest, "question-invalid")
	}
	post(caller.ConsentRecorder, `{"resource":"Condition/none"}`).Refused(http.StatusNotFound, "not-found")
}

func TestFromFilesTheInputWorksWhenPastedIntoATest(t *testing.T) {
	dir, rules := t.TempDir(), t.TempDir()
	write(t, rules, "site.rego", `package consentgate.site
		withhold contains "draft" if input.resource.status == "preliminary"
		deny_request contains "no-reads" if [input.request.interaction, input.caller.subject] == ["read", "<b>"]`)
	engine, err := policy.New(policy.Options{Dir: rules})
	if err != nil {
		t.Fatal(err)
	}
	files := Files{
		Paths:    []string{write(t, dir, "all.ndjson", strings.ReplaceAll(strings.Join(world(), "\r\n"), "\n\t", ""))},
		Enforcer: func(index *indexer.Index) *enforce.Enforcer { return enforce.New(index, engine, nil) },
	}
	saved, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().
		String(`{"resourceType":"Observation","id":"new","status":"preliminary","subject":{"reference":"Patient/normal"}}`)
	who, err := ReadCaller(write(t, dir, "caller.json", "\uFEFF"+`{"subject":"<b>","purposes":[" TREAT "]}`))
	if err != nil {
		t.Fatal(err)
	}
	x, err := files.Ask(t.Context(), Question{Caller: who, Resource: write(t, dir, "new.json", saved)})
	if err != nil {
		t.Fatal(err)
	}
	says(t, x, "deny_request rule refuses the request: no-reads")
	residual, err := json.Marshal(x.Patients[0].Decision.Residual)
	write(t, rules, "pasted_test.rego", fmt.Sprintf(`package pasted_test
		test_decision if data.consentgate.decision.residual == %s with input as %s
		test_request if data.consentgate.site.deny_request == {"no-reads"} with input as %s
		test_resource if data.consentgate.site.withhold == {"draft"} with input as %s`, residual, x.Patients[0].Input, x.RequestInput, x.ResourceInput))
	var out strings.Builder
	if err := errors.Join(err, policy.Test(t.Context(), policy.TestOptions{Dir: rules, Run: "pasted", Out: &out})); err != nil || !strings.Contains(out.String(), "3 of the site's") {
		t.Errorf("%v\n%s", err, &out)
	}
}

func TestAConsentCannotSteerTheTerminal(t *testing.T) {
	if text := (&Explanation{Because: []string{"a\x1b[2J\nb"}}).Text(); !strings.Contains(text, "a\uFFFD[2J\uFFFDb") {
		t.Errorf("%q", text)
	}
}

func TestAnExplanationIsStrictInObserveModeAndKnowsTheParticipantFilter(t *testing.T) {
	server := sample.New(sample.Options{})
	gatewaytest.Direct(t, server).Put(append(world(),
		`{"resourceType":"Encounter","id":"e","subject":{"reference":"Patient/teen"},"participant":[{"individual":{"reference":"Practitioner/dr"}}]}`)...)
	g := gatewaytest.Start(t, gatewaytest.Options{
		Handler: server,
		Adjust:  func(p *gateway.Parts) { p.Enforcer.Observe, p.Enforcer.ParticipantFilter = true, true },
		Routes:  func(p gateway.Parts) []exchange.Route { return []exchange.Route{Route(p.Enforcer, p.Callers, true)} },
	})
	dr := Caller{Roles: []string{caller.Reader, "Practitioner"}, Actors: []string{"Practitioner/dr"}}
	says(t, ask(t, g, nil, Question{Caller: dr, Patient: "teen"}), "PERMIT", "in observe mode")
	says(t, ask(t, g, nil, Question{Caller: dr, Patient: "free"}), "DENY", "Reason "+enforce.ReasonParticipant)
	says(t, ask(t, g, nil, Question{Caller: dr, Resource: "Condition/free-plain"}), "DENY", "Reason "+enforce.ReasonParticipant)
	exempt := Caller{Roles: []string{caller.Reader, "DataScientist"}}
	says(t, ask(t, g, nil, Question{Caller: exempt, Resource: "Condition/out-plain"}), "DENY", "Reason consent-deny", "in observe mode")
}
