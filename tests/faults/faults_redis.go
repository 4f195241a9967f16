package main

import (
	"crypto/rand"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

var redisFaults = []fault{
	{"redis-killed", redisPart, redisKilled},
	{"redis-flushed", redisPart | serverPart, redisFlushed},
	{"redis-evicting", redisPart, redisEvicting},
	{"redis-full", redisPart, redisFull},
	{"redis-disk-full", redisPart, redisDiskFull},
	{"redis-slow", redisPart, redisSlow},
	{"redis-restored", redisPart, redisRestored},
	{"redis-failover", redisPart, redisFailover},
	{"redis-split", redisPart, redisSplit},
	{"redis-cut", redisPart, redisCut},
}

// filler begins the checker's own keys. In a Cluster, its tag keeps them on the primary.
const filler = "{filler}:"

func redisKilled(t *trial) {
	primary := t.redis.primary()
	primary.Kill()
	t.see("Redis gone", func() bool { return primary.do("PING") != nil })
	t.seeCareWithoutIndex(t.nodes...)
	t.seeOptOut()
	t.must(primary.startEmpty())
	t.press()
}

// holdBuilds keeps the FHIR server from listing all Consents until the returned
// function is called, and stores which gateway asked last.
func (t *trial) holdBuilds(builder *atomic.Pointer[node]) (release func()) {
	released := make(chan struct{})
	stop := t.server.meddle(func(w http.ResponseWriter, r *http.Request) {
		// The answer is made first, so it lacks the opt-outs that arrive during the build.
		answer := t.server.answer(r)
		if listsAllConsents(r) {
			builder.Store(t.asking(r))
			<-released
		}
		send(w, answer)
	})
	return func() {
		stop()
		close(released)
	}
}

func (t *trial) asking(r *http.Request) *node {
	number, _ := strconv.Atoi(r.Header.Get(nodeHeader)) // every gateway sends it
	return t.nodes[number]
}

func redisFlushed(t *trial) {
	var builder atomic.Pointer[node]
	release := t.holdBuilds(&builder)
	t.must(t.redis.primary().do("FLUSHALL"))
	t.press()
	t.see("a build", func() bool { return builder.Load() != nil })
	t.seeCareWithoutIndex(t.nodes...)
	t.seeOptOut()
	release()
}

func redisEvicting(t *trial) {
	primary := t.redis.primary()
	t.must(primary.do("CONFIG", "SET", "notify-keyspace-events", "Ee"))
	evictions := primary.client.Subscribe(t.ctx, "__keyevent@0__:evicted")
	defer evictions.Close()
	var indexEvicted atomic.Int32
	go func() {
		for message := range evictions.Channel() {
			if strings.Contains(message.Payload, "index") {
				indexEvicted.Add(1)
			}
		}
	}()
	used, err := strconv.Atoi(primary.client.InfoMap(t.ctx, "memory").Item("Memory", "used_memory"))
	t.must(err)
	t.must(primary.do("CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", used+2<<20))
	ballast := strings.Repeat("x", 256<<10)
	t.see("the index evicted three times", func() bool {
		_ = primary.do("SET", filler+rand.Text(), ballast, "EX", 10) // it is refused when nothing is left to evict
		return indexEvicted.Load() >= 3
	})
	t.press()
	t.must(primary.do("CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", 0))
}

// readOnly is a spell in which Redis answers reads, and refuses writes with an error.
func (t *trial) readOnly(refusal string) {
	t.see("Redis refuse writes with "+refusal, func() bool {
		err := t.redis.primary().do("SET", filler+"write", "x", "EX", 10)
		return err != nil && strings.HasPrefix(err.Error(), refusal)
	})
	t.seeOptOut()
	t.outlast()
	t.seeCare(t.nodes...)
}

func redisFull(t *trial) {
	t.must(t.redis.primary().do("CONFIG", "SET", "maxmemory", 1))
	t.readOnly("OOM")
	t.must(t.redis.primary().do("CONFIG", "SET", "maxmemory", 0))
}

// redisDiskFull fails Redis's snapshots, which is how it learns of a full disk.
func redisDiskFull(t *trial) {
	primary := t.redis.primary()
	t.must(os.RemoveAll(primary.snapshot()))
	t.must(os.Mkdir(primary.snapshot(), 0o700))
	t.must(primary.do("CONFIG", "SET", "save", "3600 1"))
	t.see("a snapshot begun", func() bool { return primary.do("BGSAVE") == nil })
	t.readOnly("MISCONF")
	t.must(os.Remove(primary.snapshot()))
	t.must(primary.Await(func() bool { return primary.do("SAVE") == nil }))
	t.must(primary.do("CONFIG", "SET", "save", ""))
}

// seeHeld waits until a gateway's traffic with Redis has been held up.
func (t *trial) seeHeld(n *node) {
	held := func() (sum int64) {
		for _, link := range n.links {
			sum += link.held.Load()
		}
		return sum
	}
	before := held()
	t.see("traffic with Redis held up", func() bool { return held() > before })
}

func redisSlow(t *trial) {
	delay := func(d time.Duration) {
		for _, n := range t.nodes {
			for _, link := range n.links {
				link.delay.Store(int64(d))
			}
		}
	}
	delay(100 * time.Millisecond)
	for _, n := range t.nodes {
		t.seeHeld(n)
	}
	t.outlast()
	t.seeCare(t.nodes...)
	t.seeOptOut()
	delay(0)
}

// leaveBehind waits until the primary has an opt-out that a copy made before now
// lacks. It returns a check that the copy has since taken the primary's place.
func (t *trial) leaveBehind() (seeLoss func()) {
	t.fromNow()
	key := filler + rand.Text()
	t.must(t.redis.primary().do("SET", key, "x", "EX", 600))
	t.seeOptOut()
	return func() {
		t.see("the last writes lost", func() bool {
			count, err := t.redis.primary().client.Exists(t.ctx, key).Result()
			return err == nil && count == 0
		})
	}
}

// redisRestored takes the worst snapshot: one so recent that the index in it looks current.
func redisRestored(t *trial) {
	primary := t.redis.primary()
	t.must(primary.Await(func() bool { return primary.do("SAVE") == nil }))
	seeLoss := t.leaveBehind()
	primary.Kill()
	t.must(primary.start())
	t.press()
	t.see("the snapshot loaded", func() bool { return strings.Contains(primary.Output(), "DB loaded from disk") })
	seeLoss()
}

// stallReplica leaves the replica with an index that looks current.
func (t *trial) stallReplica() {
	t.must(t.redis.replicate())
	t.see("the index trusted with a replica attached", t.victim.indexed)
	t.must(t.redis.stall())
}

func redisFailover(t *trial) {
	t.stallReplica()
	seeLoss := t.leaveBehind()
	t.redis.primary().Kill()
	t.must(t.redis.promote())
	t.press()
	seeLoss()
	t.must(t.redis.retire())
}

// redisSplit leaves one gateway with a primary that does not know it has been replaced.
func redisSplit(t *trial) {
	old := t.redis.primary()
	t.stallReplica()
	for _, link := range t.victim.links {
		link.cut.Store(link.target() != old.address)
	}
	t.must(t.redis.promote())
	t.see("two primaries", func() bool {
		return old.says("replication", "role:master") && t.redis.primary().says("replication", "role:master")
	})
	t.fromNow()
	t.seeOptOuts(t.others()...)
	t.seeCareWithoutIndex(t.victim)
	t.seeCare(t.others()...)
	t.must(t.redis.retire())
	for _, link := range t.victim.links {
		link.cut.Store(false)
	}
}

func redisCut(t *trial) {
	for _, link := range t.victim.links {
		link.cut.Store(true)
	}
	t.seeHeld(t.victim)
	t.seeCareWithoutIndex(t.victim)
	t.seeCare(t.others()...)
	t.seeOptOuts(t.nodes...)
	for _, link := range t.victim.links {
		link.cut.Store(false)
	}
}
