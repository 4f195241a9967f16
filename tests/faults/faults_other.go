package main

import (
	"slices"
	"strings"
	"time"
)

var otherFaults = []fault{
	{"clocks-apart", clockPart | redisPart, clocksApart},
	{"issuer-down", gatewayPart, issuerDown},
	{"audit-sink-down", sinkPart, auditSinkDown},
	{"disk-full", gatewayPart, diskFull},
}

const clockSkew = 3 * time.Second

// clocksApart puts Redis's clock on one side of the gateways', and the FHIR
// server's and the issuer's on the other, then the other way round.
func clocksApart(t *trial) {
	for _, skew := range []time.Duration{clockSkew, -clockSkew, 0} {
		t.server.skew.Store(int64(skew))
		t.issueTokens(skew)
		t.must(t.redis.setClock(-skew))
		t.see("Redis's clock moved", func() bool {
			now, err := t.redis.primary().client.Time(t.ctx).Result()
			return err == nil && (time.Until(now)+skew).Abs() < clockSkew/3
		})
		if skew != 0 {
			t.outlast()
			t.seeOptOut()
			t.seeCare(t.nodes...)
		}
	}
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
