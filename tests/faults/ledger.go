package main

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// An event is one request of the load, with the pages that it led to.
type event struct {
	id    int64
	node  int
	began time.Time
	// At most one of these holds.
	released     bool // all of a bystander's data that was asked for
	acknowledged bool
	failure      string
	// withheld is set when the request asked for the data of someone who had
	// opted out before it began, and was answered without it.
	withheld bool
	// paged is set when other gateways served the later pages.
	paged bool
}

// ledger records acknowledgements and releases. Its times are readings of this
// process's monotonic clock.
type ledger struct {
	mu           sync.Mutex
	events       []event
	acknowledged map[person]time.Time
	order        []person // of acknowledgement
	findings     []string
}

// acknowledge reads the clock under the lock, so that release knows of every
// acknowledgement that is older than its request.
func (l *ledger) acknowledge(p person) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.acknowledged[p], l.order = time.Now(), append(l.order, p)
}

// release checks an answer to a request that began at a time.
func (l *ledger) release(people []person, began time.Time, what string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range people {
		if at, ok := l.acknowledged[p]; ok && at.Before(began) {
			l.findings = append(l.findings, fmt.Sprintf("%s: person %d, in %s, begun %s after the acknowledgement of %s",
				leak, p, what, began.Sub(at).Round(time.Microsecond), p.optOut()))
			return
		}
	}
}

func (l *ledger) optedOutBefore(p person, t time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	at, ok := l.acknowledged[p]
	return ok && at.Before(t)
}

func (l *ledger) optedOut() []person {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.order)
}

func (l *ledger) record(e event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, e)
}

// A mark is a moment in the ledger.
type mark struct {
	at    time.Time
	index int
}

func (l *ledger) mark() mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	return mark{time.Now(), len(l.events)}
}

// since returns the finished requests that began after a mark.
func (l *ledger) since(m mark) []event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.events[m.index:]), func(e event) bool { return e.began.Before(m.at) })
}

// The kinds of finding.
const (
	leak      = "released after an opt-out"
	lost      = "opt-out lost"
	repeated  = "stored twice"
	needless  = "bystander withheld"
	unaudited = "not audited"
	crashed   = "gateway crashed"
)

func (l *ledger) find(kind, format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.findings = append(l.findings, kind+": "+fmt.Sprintf(format, args...))
}

// takeFindings returns those that are new since the last call.
func (l *ledger) takeFindings() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	findings := l.findings
	l.findings = nil
	return findings
}
