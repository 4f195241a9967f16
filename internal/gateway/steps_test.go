package gateway_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/processor"
)

type requestStep func(*processor.Request) *processor.Response

func (f requestStep) ProcessRequest(_ context.Context, req *processor.Request) (*processor.Response, error) {
	return f(req), nil
}

type responseStep func(*processor.Response) (*processor.Response, error)

func (f responseStep) ProcessResponse(_ context.Context, _ *processor.Request, res *processor.Response) (*processor.Response, error) {
	return f(res)
}

func stepObservation(id, patient string) string {
	return fmt.Sprintf(`{"resourceType":"Observation","id":%q,"status":"final","subject":{"reference":"Patient/%s"}}`, id, patient)
}

func stepDenial(patient string) string {
	return fmt.Sprintf(`{"resourceType":"Consent","id":"deny-%s","status":"active","patient":{"reference":"Patient/%[1]s"},`+
		`"scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},"provision":{"type":"deny"}}`, patient)
}

func stepBundle(kind string, entries ...string) string {
	return fmt.Sprintf(`{"resourceType":"Bundle","type":%q,"entry":[%s]}`, kind, strings.Join(entries, ","))
}

func stepPut(key, resource string) string {
	return fmt.Sprintf(`{"resource":%s,"request":{"method":"PUT","url":%q}}`, resource, key)
}

// startWithSteps has the Patients in and out, of whom out has opted out, and an Observation of each.
func startWithSteps(t *testing.T, processing exchange.Processing) (*gatewaytest.Gateway, *gatewaytest.Client) {
	server := sample.New(sample.Options{})
	direct := gatewaytest.Direct(t, server)
	direct.Put(`{"resourceType":"Patient","id":"in"}`, `{"resourceType":"Patient","id":"out"}`,
		stepObservation("open", "in"), stepObservation("secret", "out"), stepDenial("out"))
	return gatewaytest.Start(t, gatewaytest.Options{Handler: server, Adjust: func(p *gateway.Parts) { p.Processing = processing }}), direct
}

func before(steps ...processor.RequestStep) exchange.Processing {
	return exchange.Processing{RequestSteps: steps}
}

func TestStepsRunInOrderUntilOneAnswers(t *testing.T) {
	var ran []string
	asking := func(name string) requestStep {
		return func(req *processor.Request) *processor.Response {
			if ran = append(ran, name); req.Header.Get("Authorization") != "" || req.Caller.Subject == "" {
				t.Errorf("the step saw %v and %v", req.Header, req.Caller)
			}
			if req.Header.Get("Stop") == name {
				return processor.Refuse(http.StatusConflict, "stopped by "+name)
			}
			return nil
		}
	}
	answering := func(name string) responseStep {
		return func(res *processor.Response) (*processor.Response, error) {
			if ran = append(ran, name); res.Status == http.StatusNotFound {
				return &processor.Response{Status: http.StatusOK, Body: []byte(stepObservation("none", "in"))}, nil
			}
			return nil, nil
		}
	}
	g, _ := startWithSteps(t, exchange.Processing{
		RequestSteps: []processor.RequestStep{asking("a"), asking("b")}, ResponseSteps: []processor.ResponseStep{answering("c"), answering("d")},
	})
	for _, c := range []struct {
		id, stop, ran, body string
		status              int
	}{{"open", "", "abcd", "final", 200}, {"open", "a", "a", "stopped by a", 409}, {"none", "", "abc", "final", 200}} {
		ran = nil
		res := g.As("Reader").Get("Observation/"+c.id, "Stop", c.stop).Want(c.status)
		if strings.Join(ran, "") != c.ran || !strings.Contains(res.Body, c.body) {
			t.Errorf("%v: ran %v, and got %s", c, ran, res.Body)
		}
	}
}

func TestAStepsOwnAnswerIsFilteredAndAudited(t *testing.T) {
	secret, open := stepObservation("secret", "out"), stepObservation("open", "in")
	g, _ := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		body := map[string]string{
			"read": secret, "update": secret, "search-type": stepBundle("searchset", `{"resource":`+secret+`}`, `{"resource":`+open+`}`),
		}[req.Interaction]
		if body == "" {
			return nil
		}
		return &processor.Response{Status: http.StatusOK, Body: []byte(body)}
	})))
	c := g.As("Reader", "Writer")
	if res := c.Get("Observation").Want(200); !slices.Equal(res.Keys(), []string{"Observation/open"}) || res.Get("total").Int() != 1 {
		t.Errorf("got %s", res.Body)
	}
	if trail := fmt.Sprint(g.Events()); !strings.Contains(trail, "Observation/open") || !strings.Contains(trail, "Patient/out") {
		t.Errorf("the trail has %s", trail)
	}
	c.Get("Observation/open").Refused(403, "withheld")
	c.Do("PUT", "Observation/open", open).Want(200).Lacks("secret")
	c.Do("POST", "", stepBundle("batch", `{"request":{"method":"GET","url":"Observation/open"}}`, stepPut("Observation/open", open))).Want(200).Lacks("secret")
	g.As("Reader").Do("PUT", "Observation/open", open).Refused(403, "role-missing")
}

func TestAChangedWriteMeetsTheGuards(t *testing.T) {
	g, direct := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		switch req.Interaction {
		case "update":
			copy(req.Body, bytes.ReplaceAll(req.Body, []byte(`Patient/out"`), []byte(`Patient/in" `)))
		case "read":
			req.Method, req.Path = http.MethodDelete, "Consent/deny-out"
		}
		return nil
	})))
	c, secret := g.As("Reader", "Writer"), stepObservation("secret", "out")
	c.Do("PUT", "Observation/secret", secret).Refused(403, "write-moves-data")
	c.Do("POST", "", stepBundle("transaction", stepPut("Observation/secret", secret))).Refused(403, "write-moves-data")
	c.Get("Observation/open").Refused(403, "role-missing")

	c.Do("POST", "", stepBundle("batch", stepPut("Observation/new", stepObservation("new", "out")))).Want(200)
	if got := direct.Get("Observation/new").Get("subject.reference").Str; got != "Patient/in" {
		t.Errorf("the entry was stored for %s", got)
	}
}

func TestARefusedEntryFailsATransactionButNotABatch(t *testing.T) {
	g, direct := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		if req.ID == "bad" {
			return processor.Refuse(http.StatusUnprocessableEntity, "not this one")
		}
		return nil
	})))
	entries := []string{stepPut("Observation/good", stepObservation("good", "in")), stepPut("Observation/bad", stepObservation("bad", "in"))}
	res := g.As("Writer").Do("POST", "", stepBundle("transaction", entries...)).Want(422)
	if !strings.Contains(res.Body, "not this one") || !strings.Contains(res.Body, "Bundle.entry[1]") {
		t.Errorf("got %s", res.Body)
	}
	direct.Get("Observation/good").Want(404)
	res = g.As("Writer").Do("POST", "", stepBundle("batch", entries...)).Want(200)
	if got := res.Get("entry.#.response.status").Raw; got != `["201 Created","422 Unprocessable Entity"]` {
		t.Errorf("got %s", got)
	}
}

func TestAChangedSearchIsPagedAsChanged(t *testing.T) {
	g, direct := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		req.Query.Add("patient", "more")
		return nil
	})))
	direct.Put(`{"resourceType":"Patient","id":"more"}`, stepObservation("a", "more"), stepObservation("b", "more"), stepObservation("c", "more"))
	if got := g.As("Reader").All("Observation?_count=1"); !slices.Equal(got, []string{"Observation/a", "Observation/b", "Observation/c"}) {
		t.Errorf("got %v", got)
	}
}

func TestAStepReadsOnlyWhatTheCallerMay(t *testing.T) {
	var statuses []int
	g, _ := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		statuses = []int{req.Get(t.Context(), "Observation/open").Status, req.Get(t.Context(), "Observation/secret").Status}
		return nil
	})))
	if g.As("Reader").Get("Patient/in").Want(200); !slices.Equal(statuses, []int{200, 403}) {
		t.Errorf("got %v", statuses)
	}
}

func TestWhatAResponseStepAddsIsFilteredAndTheIndexSeesWhatWasStored(t *testing.T) {
	g, _ := startWithSteps(t, exchange.Processing{ResponseSteps: []processor.ResponseStep{responseStep(func(res *processor.Response) (_ *processor.Response, err error) {
		if res.Body = bytes.ReplaceAll(res.Body, []byte(`"active"`), []byte(`"inactive"`)); bytes.Contains(res.Body, []byte("searchset")) {
			res.Body, err = sjson.SetRawBytes(res.Body, "entry.-1", []byte(`{"resource":`+stepObservation("added", "out")+`}`))
		}
		res.Body = bytes.ReplaceAll(res.Body, []byte("final"), []byte("amended"))
		return nil, err
	})}})
	res := g.As("Reader").Get("Observation").Want(200)
	if !slices.Equal(res.Keys(), []string{"Observation/open"}) || res.Get("entry.0.resource.status").Str != "amended" {
		t.Errorf("got %s", res.Body)
	}
	if res = g.As("ConsentRecorder").Do("PUT", "Consent/deny-in", stepDenial("in")).Want(201); res.Get("status").Str != "inactive" {
		t.Errorf("got %s", res.Body)
	}
	g.As("Reader").Get("Observation/open").Refused(403, "withheld")
}

func TestAResponseStepCannotReleaseWhatIsWithheld(t *testing.T) {
	g, direct := startWithSteps(t, exchange.Processing{EverythingLimit: 100, ResponseSteps: []processor.ResponseStep{responseStep(func(res *processor.Response) (*processor.Response, error) {
		if bytes.Contains(res.Body, []byte(`"id":"secret"`)) {
			t.Errorf("the step saw %s", res.Body)
		}
		res.Body = []byte(strings.NewReplacer("Patient/out", "Patient/alias", "v3-Confidentiality", "hidden", "final", "amended").Replace(string(res.Body)))
		return nil, nil
	})}})
	direct.Put(strings.Replace(stepDenial("in"), `{"type":"deny"}`, denyRestricted, 1), observation("labelled", "in", `"meta":{"security":[`+restricted+`]}`))
	c := g.As("Reader")
	gatewaytest.Eventually(t, "the label is withheld", func() bool { return c.Get("Observation/labelled").Status == 403 })
	c.Get("Observation/secret").Refused(403, "withheld")
	c.Get("Observation/secret/_history/1").Refused(403, "withheld")
	for _, target := range []string{"Observation", "Observation/_history", "Patient/in/$everything?_type=Observation"} {
		res := c.Get(target).Want(200)
		equal(t, fmt.Sprint(res.Keys(), res.Get("entry.0.resource.status"), res.Get("total")), "[Observation/open] amended 1")
	}
	equal(t, c.Get("Observation?_id=secret").Want(200).Keys(), keys())
	if trail := fmt.Sprint(g.Events()); !strings.Contains(trail, "Patient/out") {
		t.Errorf("the trail has %s", trail)
	}
}

func TestAStepCannotGiveItsCallerARole(t *testing.T) {
	g, _ := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		req.Caller.Roles[slices.Index(req.Caller.Roles, "Writer")] = "ConsentRecorder"
		return nil
	})))
	g.As("Writer").Do("DELETE", "Consent/deny-out", "").Refused(403, "role-missing")
}

func TestAStepsOwnAnswerIsHeldToTheScopesOfItsInteraction(t *testing.T) {
	g, _ := startWithSteps(t, before(requestStep(func(req *processor.Request) *processor.Response {
		if req.Interaction != "read" {
			return nil
		}
		req.Get(context.Background(), "Patient")
		return &processor.Response{Status: http.StatusOK, Body: []byte(stepObservation("open", "in"))}
	})))
	g.With(map[string]any{"scope": "user/Patient.rs user/Observation.s"}).Get("Patient/in").Refused(403, "withheld")
	g.With(map[string]any{"scope": "user/Patient.rs user/Observation.r"}).Get("Patient/in").Want(200)
}

func TestAStepsAnswerToAWriteInABundleIsHeldToScopes(t *testing.T) {
	g, _ := startWithSteps(t, exchange.Processing{ResponseSteps: []processor.ResponseStep{responseStep(func(*processor.Response) (*processor.Response, error) {
		return &processor.Response{Status: http.StatusOK, Body: []byte(`{"resourceType":"Patient","id":"in","gender":"other"}`)}, nil
	})}})
	batch := stepBundle("batch", stepPut("Observation/open", stepObservation("open", "in")))
	g.With(map[string]any{"scope": "user/Observation.u"}).Do("POST", "", batch).Want(200).Lacks("gender")
}

func TestAStepThatFailsReleasesNothingAndLosesNoWrite(t *testing.T) {
	g, _ := startWithSteps(t, exchange.Processing{ResponseSteps: []processor.ResponseStep{responseStep(func(res *processor.Response) (*processor.Response, error) {
		if res.Status == http.StatusOK {
			panic("private words")
		}
		return nil, errors.New("private words")
	})}})
	g.As("Reader").Get("Observation/open").Refused(500, "processor-failed").Lacks("private words")
	g.As("Reader").Get("Observation/none").Refused(500, "processor-failed").Lacks("private words")
	g.As("Writer").Do("PUT", "Observation/new", stepObservation("new", "in")).Want(201).Lacks("final")
}
