//go:build unix

package indexer

import (
	"context"
	"net/http"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/registry"
	"github.com/consentgate/consentgate/internal/upstream"
)

const cannedConsents = 200_000

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only on other arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkBuild runs a node until its index is trusted. The CPU time is this process's,
// and so includes the canned server's and not Redis's. In memory, no core goes to Redis.
func BenchmarkBuild(b *testing.B) {
	for _, kind := range []string{"opt-outs", "by-identifier"} {
		canned := sync.OnceValue(func() http.Handler { return registry.New(cannedConsents, kind == "by-identifier") })
		b.Run(kind+"/memory", func(b *testing.B) { timeBuilds(b, canned(), consentstore.NewMemory) })
		b.Run(kind+"/redis", func(b *testing.B) {
			redis, builds := testrig.StartRedis(b), 0
			timeBuilds(b, canned(), func() consentstore.Store {
				builds++
				store, err := consentstore.OpenRedis(consentstore.RedisOptions{Address: redis.URL, Server: strconv.Itoa(builds)})
				if err != nil {
					b.Fatal(err)
				}
				return store
			})
			client := goredis.NewClient(&goredis.Options{Addr: redis.Addr})
			defer client.Close()
			var redisTime float64
			for _, mode := range []string{"used_cpu_user", "used_cpu_sys"} {
				seconds, _ := strconv.ParseFloat(client.InfoMap(b.Context(), "cpu").Item("CPU", mode), 64)
				redisTime += seconds
			}
			b.ReportMetric(float64(builds*cannedConsents)/redisTime, "consents/redis-cpu-s")
		})
	}
}

func timeBuilds(b *testing.B, canned http.Handler, open func() consentstore.Store) {
	server, err := upstream.New(upstream.Options{Base: "http://canned/fhir", Proxy: upstream.Handler(canned)})
	if err != nil {
		b.Fatal(err)
	}
	began := cpuTime()
	for b.Loop() {
		store := open()
		x := New(Options{Server: server, Store: store, Bases: server.Bases(), EIDSystem: registry.EIDSystem})
		x.MatchWith(match.New(match.Options{Server: server}))
		ctx, stop := context.WithTimeout(b.Context(), 5*time.Minute)
		var running sync.WaitGroup
		running.Go(func() { x.Run(ctx) })
		for ctx.Err() == nil && x.Trusted(ctx) != nil {
			time.Sleep(50 * time.Millisecond)
		}
		stop()
		running.Wait()
		found, _, err := store.Lookup(b.Context(), []string{"Patient/" + registry.PatientID(0), "Patient/" + registry.PatientID(cannedConsents-1)})
		if count, _ := store.Count(b.Context()); err != nil || len(found) != 2 || count != cannedConsents {
			b.Fatal(count, found, err)
		}
		store.Close()
	}
	built := float64(b.N * cannedConsents)
	b.ReportMetric(built/b.Elapsed().Seconds(), "consents/s")
	b.ReportMetric(built/(cpuTime()-began).Seconds(), "consents/cpu-s")
}
