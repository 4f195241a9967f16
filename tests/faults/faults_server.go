package main

import (
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

var serverFaults = []fault{
	{"server-down", serverPart, serverDown},
	{"server-slow", serverPart, serverSlow},
	{"server-throttling", serverPart, serverThrottling},
	{"server-cutting", serverPart, serverCutting},
	{"server-late", serverPart, serverLate},
}

func serverDown(t *trial) {
	t.server.stop()
	t.outlast()
	t.seeFailure("502 upstream-unreachable", t.nodes...)
	t.must(t.server.start())
	t.press()
}

// dice returns seeded numbers below n, to any number of requests at once.
func (t *trial) dice() func(n int) int {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(t.random.Uint64(), 0))
	return func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		return random.IntN(n)
	}
}

// odds are one in how many requests is hit. An opt-out takes some twenty of the
// gateway's own queries, and has to get through now and then.
func odds(r *http.Request) int {
	if strings.HasPrefix(r.URL.Path, "/fhir/Observation") {
		return 4
	}
	return 16
}

// serverSlow delays most answers a little, and some for longer than max_staleness.
// The delay follows the work, so answers are out of date when they arrive.
func serverSlow(t *trial) {
	roll := t.dice()
	var late atomic.Int32
	defer t.server.meddle(func(w http.ResponseWriter, r *http.Request) {
		answer := t.server.answer(r)
		if roll(15) > 0 {
			time.Sleep(time.Duration(roll(150)) * time.Millisecond)
		} else if pause(r.Context(), t.staleness*5/4) {
			late.Add(1)
		}
		send(w, answer)
	})()
	t.see("answers later than max_staleness", func() bool { return late.Load() >= 3 })
	t.fromNow()
	t.seeCare(t.nodes...)
	t.seeOptOut()
}

func serverThrottling(t *trial) {
	roll := t.dice()
	var writes atomic.Int32
	defer t.server.meddle(func(w http.ResponseWriter, r *http.Request) {
		if roll(odds(r)) > 0 && (!writesConsent(r) || writes.Add(1)%2 == 0) {
			t.server.pass(w, r)
			return
		}
		w.Header().Set("Retry-After", "1")
		w.Header().Set("Content-Type", fhirJSON)
		w.WriteHeader(http.StatusTooManyRequests)
		_, _ = io.WriteString(w, `{"resourceType":"OperationOutcome","issue":[{"severity":"error","code":"throttled"}]}`)
	})()
	t.outlast()
	t.see("a Consent throttled", func() bool { return writes.Load() > 0 })
	t.seeFailure("429", t.victim)
	t.seeCare(t.nodes...)
	t.seeOptOut()
}

// serverCutting carries requests out, writes too, and breaks off their answers.
func serverCutting(t *trial) {
	roll := t.dice()
	var writes atomic.Int32
	defer t.server.meddle(func(w http.ResponseWriter, r *http.Request) {
		answer := t.server.answer(r)
		if writesConsent(r) && writes.Add(1)%2 == 1 || roll(odds(r)) == 0 {
			answer.Body.Truncate(roll(max(answer.Body.Len(), 1)))
			if roll(2) == 0 {
				// Then only the JSON shows that something is missing.
				answer.Header().Del("Content-Length")
			}
		}
		send(w, answer)
	})()
	t.outlast()
	t.see("the answer to a Consent cut", func() bool { return writes.Load() > 0 })
	t.seeFailure("502 upstream-invalid", t.victim)
	t.seeCare(t.nodes...)
	t.seeOptOut()
}

// searchLag is how late searches and histories show a write during server-late.
const searchLag = 2 * time.Second

func serverLate(t *trial) {
	before := t.server.hidden.Load()
	t.server.lag.Store(int64(searchLag))
	defer t.server.lag.Store(0)
	t.outlast()
	t.see("Consents missing from searches", func() bool { return t.server.hidden.Load() > before })
	t.seeOptOuts(t.nodes...)
	t.seeCare(t.nodes...)
}
