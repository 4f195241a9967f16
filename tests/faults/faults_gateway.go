package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/tidwall/gjson"
)

var gatewayFaults = []fault{
	{"killed-building", gatewayPart | redisPart | serverPart, killedBuilding},
	{"killed-recording", gatewayPart | serverPart, killedRecording},
	{"killed-enrolling", gatewayPart | serverPart, killedEnrolling},
	{"gateway-frozen", gatewayPart, gatewayFrozen},
	{"reloads", gatewayPart, reloads},
	{"rolling-restart", gatewayPart, rollingRestart},
}

func killedBuilding(t *trial) {
	var builder atomic.Pointer[node]
	release := t.holdBuilds(&builder)
	t.must(t.redis.primary().do("FLUSHALL"))
	t.see("a build", func() bool { return builder.Load() != nil })
	if building := builder.Load(); building != nil {
		t.victim = building
	}
	t.victim.Kill()
	t.see("another gateway build", func() bool { return builder.Load() != t.victim })
	t.seeCareWithoutIndex(t.others()...)
	release()
	t.must(t.victim.start())
}

// killAt kills the victim once the FHIR server has carried out a request of it,
// and before the answer goes back. It runs cause, and waits for the kill.
func (t *trial) killAt(what string, request func(r *http.Request, body []byte) bool, cause func()) {
	var killed atomic.Bool
	victim := t.victim.Process
	stop := t.server.meddle(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // the server refuses half of one
		r.Body = io.NopCloser(bytes.NewReader(body))
		answer := t.server.answer(r)
		if t.asking(r) == t.victim && request(r, body) && answer.Code == http.StatusCreated {
			victim.Kill()
			killed.Store(true)
		}
		send(w, answer)
	})
	t.see(what, func() bool {
		cause()
		return killed.Load()
	})
	stop()
	victim.Kill()
	t.must(t.victim.start())
}

// killedRecording leaves it to the load to send the opt-out again, and to
// verify to see that it was stored once.
func killedRecording(t *trial) {
	t.killAt("a kill between a Consent and its answer", func(r *http.Request, _ []byte) bool {
		return writesConsent(r) && r.Method == http.MethodPost
	}, func() {})
	t.seeFailure("opt-out no answer", t.victim)
}

// killedEnrolling cuts off the opt-out of someone who has no record, just after their Patient is made.
func killedEnrolling(t *trial) {
	// The load never gets as far as these people.
	newcomer := person(1_000_000 + t.newcomers.Add(1))
	optOut := request{http.MethodPost, "/optout", "{" + newcomer.demographics() + "}"}
	family := gjson.Get(optOut.body, "name.0.family").Str
	t.killAt("a kill between a Patient and its Consent", func(r *http.Request, body []byte) bool {
		return r.URL.Path == "/fhir/Patient" && bytes.Contains(body, []byte(family))
	}, func() { t.load.submit(t.ctx, t.victim, optOut, func() {}) })

	t.see("the opt-out acknowledged when sent again", func() bool { return t.load.submit(t.ctx, t.others()[0], optOut, func() {}) })
	if t.err != nil || t.unseen {
		return
	}
	for _, n := range t.nodes {
		t.see(fmt.Sprint("a search for the person on gateway ", n.number), func() bool {
			a := t.load.send(t.ctx, n, request{method: http.MethodGet, path: "/fhir/Patient?name=" + family})
			if gjson.GetBytes(a.body, `entry.#(resource.resourceType=="Patient")`).Exists() {
				t.ledger.find(leak, "the Patient that an opt-out made, on gateway %d", n.number)
			}
			return a.status == http.StatusOK
		})
	}
	found, err := t.server.all("Patient?_revinclude=Consent:patient&name=" + family)
	t.must(err)
	var types []string
	for _, resource := range found {
		types = append(types, resource.Get("resourceType").Str)
	}
	if !slices.Contains(types, "Consent") {
		t.ledger.find(lost, "the FHIR server has no Consent of someone who had no record")
	} else if len(types) > 2 {
		t.ledger.find(repeated, "one opt-out made %s", strings.Join(types, ", "))
	}
}

// gatewayFrozen stops a process as a paused virtual machine is. It wakes up
// with leases and copies that it takes for its own, and with requests waiting.
func gatewayFrozen(t *trial) {
	t.must(freeze(t.victim.Cmd.Process))
	t.outlast()
	t.seeOptOuts(t.others()...)
	t.seeCare(t.others()...)
	t.see("requests pile up", func() bool { return t.victim.reads.Load() >= maxReads })
	t.must(thaw(t.victim.Cmd.Process))
	t.press()
}

func reloads(t *trial) {
	for _, n := range append(t.others(), t.victim, t.victim) {
		before := strings.Count(n.Output(), "load complete")
		t.must(n.reload(fmt.Sprint("max_count ", 1000+t.random.IntN(1<<30))))
		t.see("the reload in the log", func() bool { return strings.Count(n.Output(), "load complete") > before })
		t.fromNow()
		t.seeCare(n)
	}
}

func rollingRestart(t *trial) {
	for _, n := range t.nodes {
		if code := n.Stop(); code != 0 && t.alone {
			t.must(fmt.Errorf("gateway %d ended with the code %d", n.number, code))
		}
		t.fromNow()
		t.seeFailure("no answer", n)
		t.must(n.start())
		t.see(fmt.Sprint("gateway ", n.number, " ready"), n.ready)
	}
}
