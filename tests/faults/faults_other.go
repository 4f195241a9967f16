package main

import (
	"slices"
	"strings"
)

var otherFaults = []fault{
	{"clocks-apart", redisPart, clocksApart},
	{"issuer-down", gatewayPart, issuerDown},
	{"audit-sink-down", sinkPart, auditSinkDown},
	{"disk-full", gatewayPart, diskFull},
}

// issuerDown restarts a gateway too, since one that has the keys does not notice.
func issuerDown(t *trial) {
	t.issuerService.stop()
	t.victim.Kill()
	t.must(t.victim.start())
	t.fromNow()
	t.seeFailure("503 issuer-unavailable", t.victim)
	t.seeCare(t.others()...)
	t.seeOptOuts(t.others()...)
	t.must(t.issuerService.start())
}

// auditSinkDown leaves it to verify to see that the events arrive after all.
func auditSinkDown(t *trial) {
	t.sinkService.stop()
	t.fromNow()
	began := t.from
	t.outlast()
	t.seeCare(t.nodes...)
	t.seeOptOuts(t.nodes...)
	t.see("no event reach the sink", func() bool {
		return !slices.ContainsFunc(t.ledger.since(began), func(e event) bool { return t.sink.has(e.id) })
	})
	t.must(t.sinkService.start())
}

func diskFull(t *trial) {
	pid := t.victim.Cmd.Process.Pid
	// The gateway frees space as it sends events on, so the disk is filled again and again.
	seeOnFullDisk := func(failure string) {
		t.see(failure, func() bool {
			t.must(t.victim.disk.fill(pid))
			return slices.ContainsFunc(t.ledger.since(t.from), func(e event) bool {
				return e.node == t.victim.number && strings.HasPrefix(e.failure, failure)
			})
		})
	}
	seeOnFullDisk("503 audit-unavailable")
	seeOnFullDisk("opt-out 50")
	t.seeCare(t.others()...)
	t.seeOptOuts(t.others()...)
	t.must(t.victim.disk.free(pid))
}
