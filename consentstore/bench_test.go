//go:build unix

package consentstore_test

import (
	"flag"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/consentstore/storetest"
	"github.com/consentgate/consentgate/internal/testrig"
)

var consents = flag.Int("consents", 10_000, "the size of the index in BenchmarkRedis")

// cpu is the seconds that this process and the server have used.
func cpu(b *testing.B, server *testrig.Redis) (here, there float64) {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds(), info(b, server, "used_cpu_sys") + info(b, server, "used_cpu_user")
}

// BenchmarkRedis reports CPU time, which a busy machine changes less than it does the clock.
func BenchmarkRedis(b *testing.B) {
	server := testrig.StartRedis(b)
	store := open(b, server.URL)
	measure := func(b *testing.B, n int, work func()) {
		here, there := cpu(b, server)
		work()
		hereAfter, thereAfter := cpu(b, server)
		b.ReportMetric((hereAfter-here)*1e6/float64(n), "gateway-µs")
		b.ReportMetric((thereAfter-there)*1e6/float64(n), "redis-µs")
	}
	records := make([]consentstore.Record, *consents)
	patients, identifiers := make([]string, len(records)), make([]string, len(records))
	for i := range records {
		records[i] = storetest.OptOut(i)
		patients[i], identifiers[i] = records[i].Subject[0], records[i].Named[0]
	}
	b.Run("build", func(b *testing.B) {
		for b.Loop() {
			server.Do("FLUSHALL")
			empty, began := info(b, server, "used_memory"), time.Now()
			measure(b, len(records), func() { check(b, store.Put(b.Context(), records)) })
			b.ReportMetric(float64(len(records))/time.Since(began).Seconds(), "consents/s")
			mark(b, store, len(records))
			b.ReportMetric((info(b, server, "used_memory")-empty)/float64(len(records)), "bytes/consent")
		}
	})
	if count, _ := store.Count(b.Context()); count == 0 {
		check(b, store.Put(b.Context(), records))
	}
	records = nil
	advance(b, store)
	for _, c := range []struct {
		name           string
		keys, inFlight int
		covered        []string
	}{
		{"1 patient alone", 1, 1, patients}, {"1 patient", 1, 16, patients}, {"50 patients", 50, 16, patients},
		{"1000 patients", 1000, 16, patients}, {"1 identifier", 1, 16, identifiers},
	} {
		keys := make([]string, 100_000)
		for i := range keys {
			if keys[i] = strings.Clone(c.covered[i*7919%len(c.covered)]); i%10 != 9 {
				keys[i] = fmt.Sprintf("%s%08x", keys[i][:len(keys[i])-8], 0xa0000000+i)
			}
		}
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			var next atomic.Int64
			var requests sync.WaitGroup
			measure(b, b.N, func() {
				for range c.inFlight {
					requests.Go(func() {
						for i := int(next.Add(1)); i <= b.N; i = int(next.Add(1)) {
							found, status, err := store.Lookup(b.Context(), keys[i*c.keys%len(keys):][:c.keys])
							if err != nil || !status.Complete || len(found) < c.keys/10 {
								b.Error(len(found), status, err)
								return
							}
						}
					})
				}
				requests.Wait()
			})
		})
	}
}
