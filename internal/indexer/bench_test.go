//go:build unix

package indexer

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	cannedConsents = 200_000
	cannedMeta     = `"versionId":"1","lastUpdated":"2026-01-05T10:00:00.000+00:00"`
	cannedTerms    = `"status":"active","scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},` +
		`"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],"dateTime":"2026-01-05T10:00:00Z",` +
		`"policy":[{"authority":"https://health.maryland.gov","uri":"https://dsd.maryland.gov/regulations/Pages/10.25.18.03.aspx"}],"provision":{"type":"deny"}`
)

// canned answers a build's queries from bytes that it has ready. Each Consent has
// a Patient of its own, with a name, an address, a phone and a record number.
type canned struct {
	pages    [][]byte
	patients [][]byte
}

func newCanned(byIdentifier bool) *canned {
	c, random := &canned{}, rand.New(rand.NewPCG(1, 2))
	name := func() string {
		letters := make([]byte, 7)
		for i := range letters {
			letters[i] = byte('a' + random.IntN(26))
		}
		return string(letters)
	}
	var entries [][]byte
	for i := range cannedConsents {
		c.patients = append(c.patients, fmt.Appendf(nil, `{"resource":{"resourceType":"Patient","id":"%d","meta":{%s},"identifier":[{"system":"urn:mrn","value":"%[1]d"}],`+
			`"name":[{"family":%[3]q,"given":[%q]}],"telecom":[{"system":"phone","value":"410-%07d"}],"gender":"female","birthDate":"%d-%02d-%02d",`+
			`"address":[{"line":["%d Main Street"],"city":"Baltimore","state":"MD","postalCode":"%d"}]}}`,
			i, cannedMeta, name(), name(), i, 1930+random.IntN(90), 1+random.IntN(12), 1+random.IntN(28), random.IntN(9000), 20000+random.IntN(2000)))
		own := fmt.Sprintf(`,"tag":[{"system":"urn:consentgate:record","code":"optout-v1"}]},"extension":[{"url":"urn:consentgate:extension:sending-organization","valueString":"County HIE"}],`+
			`"identifier":[{"system":"urn:consentgate:optout","value":"%032x"}],`+
			`"patient":{"reference":"Patient/%[1]d","identifier":{"system":"https://api.crisphealth.org/definitions/identifier/smrn","value":"OPTOUT^%019[1]d"}}`, i)
		if byIdentifier {
			own = fmt.Sprintf(`},"patient":{"identifier":{"system":"urn:mrn","value":"%d"}}`, i)
		}
		entries = append(entries, fmt.Appendf(nil, `{"resource":{"resourceType":"Consent","id":"c%d","meta":{%s%s,%s}}`, i, cannedMeta, own, cannedTerms))
		if len(entries) == 500 {
			next := ""
			if i+1 < cannedConsents {
				next = fmt.Sprintf(`,"link":[{"relation":"next","url":"http://canned/fhir/Consent?page=%d"}]`, len(c.pages)+1)
			}
			c.pages, entries = append(c.pages, searchset(next, entries)), nil
		}
	}
	return c
}

func searchset(link string, entries [][]byte) []byte {
	return fmt.Appendf(nil, `{"resourceType":"Bundle","type":"searchset"%s,"entry":[%s]}`, link, bytes.Join(entries, []byte(",")))
}

func (c *canned) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/fhir+json")
	var entries [][]byte
	switch r.URL.Path {
	case "/fhir/Consent":
		page, _ := strconv.Atoi(r.URL.Query().Get("page"))
		_, _ = w.Write(c.pages[page])
		return
	case "/fhir/Patient":
		query := r.URL.Query()
		for value := range strings.SplitSeq(query.Get("_id")+query.Get("identifier"), ",") {
			if i, err := strconv.Atoi(strings.TrimPrefix(value, "urn:mrn|")); err == nil {
				entries = append(entries, c.patients[i])
			}
		}
	case "/fhir/Person":
		if r.Method == http.MethodPost {
			_, _ = w.Write([]byte(`{"resourceType":"Person","id":"join"}`))
			return
		}
	}
	_, _ = w.Write(searchset("", entries))
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only on other arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkBuild runs a node until its index in a real Redis is trusted. The CPU time is this process's,
// and so includes the canned server's and not Redis's.
func BenchmarkBuild(b *testing.B) {
	for _, kind := range []string{"opt-outs", "by-identifier"} {
		b.Run(kind, func(b *testing.B) {
			redis := testrig.StartRedis(b)
			server, err := upstream.New(upstream.Options{Base: "http://canned/fhir", Proxy: upstream.Handler(newCanned(kind == "by-identifier"))})
			if err != nil {
				b.Fatal(err)
			}
			client := goredis.NewClient(&goredis.Options{Addr: redis.Addr})
			defer client.Close()
			began := cpuTime()
			for i := 0; b.Loop(); i++ {
				store, err := consentstore.OpenRedis(consentstore.RedisOptions{Address: redis.URL, Server: strconv.Itoa(i)})
				if err != nil {
					b.Fatal(err)
				}
				x := New(Options{Server: server, Store: store, Bases: server.Bases(), EIDSystem: "urn:eid"})
				x.MatchWith(match.New(match.Options{Server: server}))
				ctx, stop := context.WithTimeout(b.Context(), 5*time.Minute)
				var running sync.WaitGroup
				running.Go(func() { x.Run(ctx) })
				for x.Trusted(ctx) != nil && sleep(ctx, 50*time.Millisecond) == nil {
				}
				stop()
				running.Wait()
				found, _, err := store.Lookup(b.Context(), []string{"Patient/0", fmt.Sprint("urn:mrn|", cannedConsents-1)})
				if count, _ := store.Count(b.Context()); err != nil || len(found) != 2 || count != cannedConsents {
					b.Fatal(count, found, err)
				}
				store.Close()
			}
			built := float64(b.N * cannedConsents)
			b.ReportMetric(built/b.Elapsed().Seconds(), "consents/s")
			b.ReportMetric(built/(cpuTime()-began).Seconds(), "consents/cpu-s")
			var redisTime float64
			for _, mode := range []string{"used_cpu_user", "used_cpu_sys"} {
				seconds, _ := strconv.ParseFloat(client.InfoMap(b.Context(), "cpu").Item("CPU", mode), 64)
				redisTime += seconds
			}
			b.ReportMetric(built/redisTime, "consents/redis-cpu-s")
		})
	}
}
