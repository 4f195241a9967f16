package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/indexer"
)

// A part is something that only one fault may tamper with at a time.
type part int

const (
	redisPart part = 1 << iota
	serverPart
	gatewayPart
	sinkPart
)

// A fault breaks something, sees what should follow, and puts back what it broke.
// It does nothing more to help the gateways.
type fault struct {
	name  string
	parts part
	run   func(*trial)
}

func (f fault) needsSentinel() bool { return f.name == "redis-split" }

var faults = slices.Concat(redisFaults, serverFaults, gatewayFaults, otherFaults)

// trial is one run of a fault.
type trial struct {
	*rig
	// alone is false if other faults overlap. They may then prevent what this one expects to see.
	alone  bool
	random *rand.Rand
	victim *node
	from   mark // the requests that count for see
	unseen bool
	err    error
}

func (r *rig) newTrial(alone bool) *trial {
	random := rand.New(rand.NewPCG(r.random.Uint64(), 0))
	return &trial{rig: r, alone: alone, random: random, victim: r.nodes[random.IntN(len(r.nodes))], from: r.ledger.mark()}
}

func (t *trial) others() []*node {
	return slices.DeleteFunc(slices.Clone(t.nodes), func(n *node) bool { return n == t.victim })
}

// must keeps the first error. The fault goes on, so that it puts things back.
func (t *trial) must(err error) { t.err = cmp.Or(t.err, err) }

// fromNow leaves earlier requests out of what is seen next.
func (t *trial) fromNow() { t.from = t.ledger.mark() }

// outlast lets the fault stand until whatever was current at its start is stale.
func (t *trial) outlast() {
	pause(t.ctx, t.staleness*5/4)
	t.fromNow()
}

// see waits for something that the fault should lead to.
func (t *trial) see(what string, condition func() bool) {
	switch {
	case t.err != nil || t.unseen:
	case !t.alone:
		t.unseen = !t.await(3*t.staleness, condition)
	case !t.await(patience, condition):
		t.err = fmt.Errorf("did not see %s; the requests meanwhile: %s", what, tally(t.ledger.since(t.from)))
	}
}

// seeOn waits until each of the gateways has had a request of some kind.
func (t *trial) seeOn(nodes []*node, what string, kind func(event) bool) {
	for _, n := range nodes {
		t.see(fmt.Sprint(what, " on gateway ", n.number), func() bool {
			return slices.ContainsFunc(t.ledger.since(t.from), func(e event) bool { return e.node == n.number && kind(e) })
		})
	}
}

func (t *trial) seeCare(nodes ...*node) {
	t.seeOn(nodes, "a release", func(e event) bool { return e.released })
	t.seeOn(nodes, "data withheld", func(e event) bool { return e.withheld })
}

// seeCareWithoutIndex also shows that the gateways know they have no index to trust.
func (t *trial) seeCareWithoutIndex(nodes ...*node) {
	for _, n := range nodes {
		t.see(fmt.Sprint("gateway ", n.number, " ask the FHIR server directly"), func() bool { return n.mode() == indexer.Direct })
	}
	t.fromNow()
	t.seeCare(nodes...)
}

func (t *trial) seeOptOuts(nodes ...*node) {
	t.seeOn(nodes, "an acknowledgement", func(e event) bool { return e.acknowledged })
}

// seeOptOut waits for an acknowledgement by any gateway.
func (t *trial) seeOptOut() {
	t.see("an acknowledgement", func() bool {
		return slices.ContainsFunc(t.ledger.since(t.from), func(e event) bool { return e.acknowledged })
	})
}

func (t *trial) seeFailure(text string, nodes ...*node) {
	t.seeOn(nodes, fmt.Sprintf("%q", text), func(e event) bool { return strings.Contains(e.failure, text) })
}

// press asks every gateway about the latest opt-outs, which the index may just
// have lost, sooner than the steady load would.
func (t *trial) press() {
	people := t.ledger.optedOut()
	for _, p := range slices.Backward(people[max(0, len(people)-3):]) {
		for _, n := range t.nodes {
			t.load.ask(t.ctx, n, newQuery(t.random, p))
		}
	}
}

// result is what one round showed of one fault.
type result struct {
	seen    bool
	during  counts
	healing time.Duration
}

// round runs faults together, each from a random moment, and waits for the rig to heal.
func (r *rig) round(some ...fault) ([]result, error) {
	results, errs := make([]result, len(some)), make([]error, len(some))
	var running sync.WaitGroup
	for i, f := range some {
		t := r.newTrial(len(some) == 1)
		running.Go(func() {
			if !t.alone {
				pause(r.ctx, time.Duration(t.random.Int64N(int64(r.staleness))))
			}
			t.fromNow()
			began := t.from
			f.run(t)
			results[i] = result{seen: t.err == nil && !t.unseen, during: tally(r.ledger.since(began))}
			if t.err != nil {
				errs[i] = fmt.Errorf("%s: %w", f.name, t.err)
			}
		})
	}
	running.Wait()
	ended := time.Now()
	if err := r.heal(); err != nil {
		errs = append(errs, fmt.Errorf("no healing: %w", err))
	}
	for i := range results {
		results[i].healing = time.Since(ended)
	}
	return results, errors.Join(errs...)
}

type counts struct {
	released, withheld, acknowledged int
	failures                         map[string]int
}

func tally(events []event) counts {
	c := counts{failures: map[string]int{}}
	for _, e := range events {
		switch {
		case e.released:
			c.released++
		case e.acknowledged:
			c.acknowledged++
		case e.failure != "":
			c.failures[e.failure]++
		}
		if e.withheld {
			c.withheld++
		}
	}
	return c
}

func (c counts) String() string {
	text := fmt.Sprintf("%d released, %d withheld, %d acknowledged", c.released, c.withheld, c.acknowledged)
	for _, failure := range slices.Sorted(maps.Keys(c.failures)) {
		text += fmt.Sprintf(", %d × %s", c.failures[failure], failure)
	}
	return text
}
