package optout_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/upstream"
)

// lagging is a server whose searches, but for those by identifier, show nothing.
// If careless, those show nothing either, and a conditional create always creates.
func lagging(server http.Handler, careless bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if careless {
			r.Header.Del("If-None-Exist")
		}
		if r.Method == http.MethodGet && strings.Count(r.URL.Path, "/") == 2 && (careless || !r.URL.Query().Has("identifier")) {
			fmt.Fprint(w, `{"resourceType":"Bundle","type":"searchset"}`)
			return
		}
		server.ServeHTTP(w, r)
	})
}

func twoNodes(t *testing.T, o gatewaytest.Options) (nodes [2]*node) {
	redis := testrig.StartRedis(t)
	for i := range nodes {
		store, err := consentstore.OpenRedis(consentstore.RedisOptions{Address: redis.URL, Server: "server"})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = store.Close() })
		o.Store = store
		nodes[i] = start(t, o, optout.Settings{})
	}
	return nodes
}

// storm sends 100 opt-outs at once, and wants one of them to be the one that counts.
func storm(t *testing.T, nodes [2]*node, bodies ...string) {
	t.Helper()
	var mu sync.Mutex
	var requests sync.WaitGroup
	outcomes := map[string]int{}
	for i := range 100 {
		requests.Go(func() {
			outcome := outcomeOf(nodes[i%2].post("/optout", bodies[i/2%len(bodies)]))
			mu.Lock()
			defer mu.Unlock()
			outcomes[outcome]++
		})
	}
	requests.Wait()
	if outcomes["created"] != 1 || outcomes["conflict"] != 99 {
		t.Errorf("the outcomes are %v", outcomes)
	}
}

func TestAHundredRequestsOnTwoNodesMakeOnePatientAndOneConsent(t *testing.T) {
	server := sample.New(sample.Options{})
	nodes := twoNodes(t, gatewaytest.Options{Handler: lagging(server, true)})
	storm(t, nodes, body(ada, home), body(ada), body(strings.Replace(ada, "Quill", "Qiull", 1), home))
	nodes[0].direct = gatewaytest.Direct(t, server)
	nodes[0].wantStored("Patient", 1)
	nodes[0].wantStored("Consent", 1)
}

func TestAHundredRequestsForDuplicateRecordsMakeOneConsent(t *testing.T) {
	const mrn = `"identifier":[{"system":"urn:clinic","value":"44"}]`
	nodes := twoNodes(t, gatewaytest.Options{Handler: sample.New(sample.Options{})})
	nodes[0].direct.Put(patient("a", ada, home, eid("7")), patient("b", ada, home, mrn))
	storm(t, nodes, body(eid("7")), body(mrn), body(ada))
	nodes[0].wantStored("Consent", 1)
	nodes[0].wantStored("Person?identifier=urn:consentgate:match-status|", 1)
	nodes[1].wantWithheld(true, "a", "b")
}

// The server stops answering at each of the gateway's requests in turn, after it
// has carried that one out. The retry goes to a node that knows nothing of it.
func TestARetryFinishesTheJobAfterAFailureAtAnyPoint(t *testing.T) {
	for name, stored := range map[string][]string{"a stranger": nil, "duplicates": {patient("a", ada, home), patient("b", ada, home)}} {
		for last, finished := int64(1), false; !finished; last++ {
			t.Run(fmt.Sprint(name, " ", last), func(t *testing.T) {
				server := sample.New(sample.Options{})
				gatewaytest.Direct(t, server).Put(stored...)
				var behind http.Handler = server
				if stored == nil {
					behind = lagging(server, false)
				}
				second := start(t, gatewaytest.Options{Handler: behind}, optout.Settings{})
				var left atomic.Int64
				left.Store(1 << 30)
				first := start(t, gatewaytest.Options{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					switch n := left.Add(-1); {
					case n > 0:
						behind.ServeHTTP(w, r)
						return
					case n == 0:
						behind.ServeHTTP(httptest.NewRecorder(), r)
					}
					panic(http.ErrAbortHandler)
				})}, optout.Settings{})
				left.Store(last)
				finished = first.post("/optout", body(ada, home)).Want(http.StatusOK, http.StatusInternalServerError).Status == http.StatusOK && left.Load() > 0

				if got := outcomeOf(second.post("/optout", body(ada, home))); got != "created" && got != "conflict" {
					t.Errorf("the retry got %s", got)
				}
				second.direct = gatewaytest.Direct(t, server)
				second.wantStored("Consent", 1)
				second.wantStored("Patient", max(1, len(stored)))
				for _, key := range second.direct.All("Patient") {
					second.wantWithheld(true, strings.TrimPrefix(key, "Patient/"))
				}
			})
			finished = finished || t.Failed() || last > 100
		}
	}
}

func TestFailuresBehindTheGatewayAreCRISPs500(t *testing.T) {
	server := sample.New(sample.Options{})
	var fault atomic.Value
	fault.Store("")
	n := start(t, gatewaytest.Options{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch fault := fault.Load(); {
		case fault == "busy":
			w.WriteHeader(http.StatusServiceUnavailable)
		case fault == "garbled":
			fmt.Fprint(w, "<html>")
		case fault == "read-only" && r.Method == http.MethodPost:
			w.WriteHeader(http.StatusForbidden)
		default:
			server.ServeHTTP(w, r)
		}
	})}, optout.Settings{})
	for name, text := range map[string]string{
		"busy": "Unable to reach MPI or dependent services", "read-only": "Failed to record opt-out in MPI",
		"garbled": "Received an invalid response from MPI or downstream service",
	} {
		fault.Store(name)
		wantIssue(t, n.post("/optout", body(ada)).Lacks("Quill"), http.StatusInternalServerError, "", "fatal", "exception", text)
	}
}

func TestOptOutMatchingAndUndoOnHAPI(t *testing.T) {
	base := testrig.HAPI(t)
	t.Cleanup(testrig.StopHAPI)
	nodes := twoNodes(t, gatewaytest.Options{Upstream: upstream.Options{Base: base}})
	n := nodes[0]
	n.direct = &gatewaytest.Client{T: t, Origin: strings.TrimSuffix(base, "/fhir")}
	zoe := `"name":[{"family":"Ortiz-Núñez","given":["Zoë"]}],"birthDate":"1971-02-03","gender":"female"`
	n.direct.Put(patient("zoe", zoe, home), patient("zoe-again", strings.Replace(zoe, "Ortiz-Núñez", "Nunez", 1), home))
	n.optOut(`{"name":[{"family":"ORTIZ NUNEZ","given":["Zoe"]}],"birthDate":"02/03/1971","gender":"F"}`, "created")
	nodes[1].wantWithheld(true, "zoe", "zoe-again")
	n.review("zoe-again", "reject")
	nodes[1].wantWithheld(false, "zoe-again")

	storm(t, nodes, body(ada, home), body(ada))
	n.wantStored("Patient?family=Quill", 1)
	assigned := n.post("/optout/status", body(ada)).Get("parameter.1.valueString").Str
	wantValues(t, n.recorder.Do(http.MethodDelete, "/optout/"+assigned, ""), map[string]string{"entry.#.resource.status": `["inactive"]`})
	n.optOut(body(eid(assigned)), "created")
	n.wantStored("Consent?status=active&patient.family=Quill", 1)
}
