package main

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// heal waits until every gateway uses the index, releases, withholds, pages and
// acknowledges, and until every opt-out sent so far has been acknowledged.
// It also sees that the gateways' clocks are apart, as they are through every fault.
func (r *rig) heal() error {
	t := r.newTrial(true)
	for _, n := range r.nodes {
		t.see(fmt.Sprint("gateway ", n.number, " decide from the index"), n.indexed)
	}
	t.seeClocks(0)
	t.fromNow()
	sent := person(r.load.next.Load())
	t.seeCare(r.nodes...)
	t.seeOptOuts(r.nodes...)
	for _, n := range r.nodes {
		// Without a shared index, a link works only on the gateway that made it.
		t.see(fmt.Sprint("a link of gateway ", n.number, " followed on another"), func() bool {
			return r.unshared || r.load.ask(r.ctx, n, query{"/fhir/Observation?_count=1&_id=pulse-0,pulse-1", 0, 1}).paged
		})
	}
	t.see("the acknowledgement of every opt-out that was sent again", func() bool {
		done := true
		r.load.waiting.Range(func(p, _ any) bool {
			done = p.(person) >= sent
			return done
		})
		return done
	})
	return t.err
}

// verify adds to the ledger's findings what only a healed rig can show.
func (r *rig) verify() error {
	people, events := r.ledger.optedOut(), r.ledger.since(mark{})
	if err := r.verifyServer(people); err != nil {
		return err
	}
	for _, n := range r.nodes {
		if err := r.verifyEnforced(n, people); err != nil {
			return err
		}
		n.checkLog()
	}
	if !r.await(patience, func() bool {
		events = slices.DeleteFunc(events, func(e event) bool { return !e.released && !e.acknowledged || r.sink.has(e.id) })
		return len(events) == 0
	}) {
		r.ledger.find(unaudited, "the sink has no event for %d requests, such as %s%d on gateway %d", len(events), requestPrefix, events[0].id, events[0].node)
	}
	return r.ctx.Err()
}

// verifyServer wants exactly one Consent for each person, however often their opt-out was sent.
func (r *rig) verifyServer(people []person) error {
	consents, err := r.server.all("Consent?status=active&_count=1000")
	if err != nil {
		return err
	}
	stored := map[string]int{}
	for _, consent := range consents {
		if consent.Get("provision.type").Str == "deny" {
			stored[subjectOf(consent)]++
		}
	}
	for _, p := range people {
		switch count := stored[p.id("patient")] + stored[p.id("linked")] + stored[p.eid()]; {
		case count == 0:
			r.ledger.find(lost, "the FHIR server has no Consent of person %d, from %s", p, p.optOut())
		case count > 1:
			r.ledger.find(repeated, "the FHIR server has %d Consents of person %d, from %s", count, p, p.optOut())
		}
	}
	return nil
}

// subjectOf is the id of a Consent's Patient, or else their EID.
func subjectOf(consent gjson.Result) string {
	return cmp.Or(strings.TrimPrefix(consent.Get("patient.reference").Str, "Patient/"), consent.Get("patient.identifier.value").Str)
}

// verifyEnforced asks a gateway for everyone who opted out. The ledger checks
// each answer, and a bystander in it shows that the search itself works.
func (r *rig) verifyEnforced(n *node, people []person) error {
	for some := range slices.Chunk(people, 20) {
		ids := []string{person(0).id("pulse")}
		for _, p := range some {
			ids = append(ids, p.id("pulse"), p.id("linkedpulse"))
		}
		var a answer
		if !r.await(patience, func() bool {
			a = r.load.send(r.ctx, n, request{method: http.MethodGet, path: "/fhir/Observation?_count=50&_id=" + strings.Join(ids, ",")})
			return a.status == http.StatusOK && slices.Contains(peopleIn(a.body), 0)
		}) {
			return fmt.Errorf("gateway %d does not answer the last searches: %s", n.number, a.failure())
		}
	}
	return nil
}
