package tests

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

// patientStaleness keeps a busy machine from making the index stale in tests that
// take every 503 for a fault.
const patientStaleness = "max_staleness 30s"

func (g *gateway) builds() int { return strings.Count(g.Output(), "building the consent index") }

func TestReloadsDropNoRequest(t *testing.T) {
	for _, store := range []string{"memory", "redis"} {
		t.Run(store, func(t *testing.T) {
			settings := patientStaleness
			if store == "redis" {
				settings += "\nredis " + testrig.StartRedis(t).URL
			}
			server, arrived, release := sampleServer(t), make(chan struct{}), make(chan struct{})
			base := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == "/fhir/Patient/patient-3" {
					close(arrived)
					select {
					case <-release:
					case <-r.Context().Done():
					}
				}
				server.ServeHTTP(w, r)
			}))
			g := startGateway(t, base, settings)
			g.optOut("100001").Want(http.StatusOK)

			token, client := g.As("Reader").Token, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 10}}
			var answered atomic.Int64
			read := func(patient string, want int) bool {
				r := must(http.NewRequest(http.MethodGet, g.URL+"/fhir/Patient/"+patient, nil))(t)
				r.Header.Set("Authorization", "Bearer "+token)
				res, err := client.Do(r)
				if err != nil {
					t.Errorf("a request was dropped: %v", err)
					return false
				}
				defer res.Body.Close()
				if body, err := io.ReadAll(res.Body); err != nil || res.StatusCode != want {
					t.Errorf("%s: status %d, want %d (%v): %s", patient, res.StatusCode, want, err, body)
					return false
				}
				answered.Add(1)
				return true
			}
			ctx, stop := context.WithCancel(t.Context())
			var load sync.WaitGroup
			finish := sync.OnceFunc(func() {
				close(release)
				stop()
				load.Wait()
			})
			defer finish()
			for range 4 {
				load.Go(func() {
					for ok := true; ok && ctx.Err() == nil; {
						ok = read("patient-1", http.StatusForbidden) && read("patient-2", http.StatusOK)
					}
				})
			}
			// This one is in flight through all the reloads.
			load.Go(func() { read("patient-3", http.StatusOK) })
			<-arrived
			for i := range 5 {
				before := answered.Load()
				g.reload(g.caddyfile(base, settings, fmt.Sprint("max_count ", 100+i)))
				gatewaytest.Eventually(t, "the load goes on", func() bool { return answered.Load() > before+20 || t.Failed() })
			}
			finish()
			if g.builds() != 1 {
				t.Errorf("the index was built %d times", g.builds())
			}

			g.reload(g.caddyfile(base, settings, "conceal"))
			g.As("Reader").Get("Patient/patient-1").Want(http.StatusNotFound)
			direct(t, base).Put(denial("late", "Patient/patient-2", "active"))
			gatewaytest.Eventually(t, "the feed runs after a reload", func() bool {
				return g.As("Reader").Get("Patient/patient-2").Status == http.StatusNotFound
			})
		})
	}
}

func TestAReloadThatFailsLeavesTheGatewayRunning(t *testing.T) {
	base := serve(t, sampleServer(t))
	g := startGateway(t, base)
	if out, code := g.command("reload", "--config", g.caddyfile(base, "conceal", "policy_dir nowhere")); code == 0 || !strings.Contains(out, "policy_dir") {
		t.Fatalf("exit code %d: %s", code, out)
	}
	direct(t, base).Put(denial("late", "Patient/patient-2", "active"))
	gatewaytest.Eventually(t, "the old configuration follows the feed", func() bool {
		return g.As("Reader").Get("Patient/patient-2").Status == http.StatusForbidden
	})
}

func TestARestartReusesTheIndexInRedis(t *testing.T) {
	base, store := serve(t, sampleServer(t)), "redis "+testrig.StartRedis(t).URL
	g := startGateway(t, base, store)
	g.optOut("100001").Want(http.StatusOK)
	if code := g.Stop(); code != 0 || g.builds() != 1 {
		t.Fatalf("exit code %d after %d builds", code, g.builds())
	}
	direct(t, base).Put(denial("meanwhile", "Patient/patient-2", "active"))

	g = startGateway(t, base, store)
	reader := g.As("Reader")
	gatewaytest.Eventually(t, "the feed catches up", func() bool { return reader.Get("Patient/patient-2").Status == http.StatusForbidden })
	reader.Get("Patient/patient-1").Want(http.StatusForbidden)
	reader.Get("Patient/patient-3").Want(http.StatusOK)
	if g.builds() != 0 {
		t.Error("the index was built again")
	}
}

// watched is a FHIR server that notices direct look-ups of patient-3.
type watched struct {
	http.Handler
	lookups atomic.Int64
}

func (s *watched) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/fhir/Consent" && r.URL.Query().Get("patient") == "Patient/patient-3" {
		s.lookups.Add(1)
	}
	s.Handler.ServeHTTP(w, r)
}

// await waits until each node answers: by asking the server directly, or else from the index.
func (s *watched) await(directly bool, nodes ...*gateway) {
	for _, g := range nodes {
		gatewaytest.Eventually(g.t, fmt.Sprint("a node answers, directly: ", directly), func() bool {
			before := s.lookups.Load()
			return g.As("Reader").Get("Patient/patient-3").Status == http.StatusOK && s.lookups.Load() > before == directly
		})
	}
}

func TestCareAndOptOutsGoOnWhileRedisIsDown(t *testing.T) {
	server := &watched{Handler: sampleServer(t)}
	base, store := serve(t, server), testrig.StartRedis(t)
	settings := []string{"redis " + store.URL, "max_staleness 2s"}
	first, second := startGateway(t, base, settings...), startGateway(t, base, settings...)
	server.await(false, first, second)
	first.neverLogs("patient-1", "patient-2", "100001", "100002")
	first.optOut("100001").Want(http.StatusOK)
	released := first.As("Reader").All("Patient?_count=100")

	store.Stop()
	late := startGateway(t, base, settings...)
	server.await(true, first, second, late)
	for _, g := range []*gateway{first, second, late} {
		g.As("Reader").Get("Patient/patient-1").Want(http.StatusForbidden)
		if got := g.As("Reader").All("Patient?_count=5"); !slices.Equal(got, released) {
			t.Errorf("a search gives %v, and with the index %v", got, released)
		}
	}
	next := first.As("Reader").Get("Patient?_count=2").Next()
	second.As("Reader").Get(strings.Replace(next, first.URL, second.URL, 1)).Want(http.StatusOK)

	first.optOut("100002").Want(http.StatusOK)
	second.As("Reader").Get("Patient/patient-2").Want(http.StatusForbidden)
	const newcomer = `{"resourceType":"Patient","name":[{"family":"Quill","given":["Adaline"]}],"birthDate":"1980-03-04","gender":"female",` +
		`"address":[{"line":["12 Alder Street"],"city":"Towson","state":"MD","postalCode":"21204"}]}`
	for _, g := range []*gateway{late, second} {
		g.As("OptOutPartner").Do(http.MethodPost, "/optout", newcomer, "SendingOrganization", "County HIE").Want(http.StatusOK)
	}
	if stored, shown := direct(t, base).All("Patient?family=Quill"), first.As("Reader").All("Patient?family=Quill"); len(stored) != 1 || len(shown) != 0 {
		t.Errorf("the newcomer is stored as %v, and shown as %v", stored, shown)
	}

	store.Start()
	server.await(false, first, second, late)
	late.As("Reader").Get("Patient/patient-2").Want(http.StatusForbidden)
	late.As("Reader").Get("Patient/patient-3").Want(http.StatusOK)
}

func TestWithNeitherAnIndexNorTheServersConsentsTheGatewayGives503AndThenHeals(t *testing.T) {
	server, store := &watched{Handler: sampleServer(t)}, testrig.StartRedis(t)
	// While this is set, the index cannot be built again before the test has looked.
	var consentsDown atomic.Bool
	g := startGateway(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if consentsDown.Load() && strings.HasPrefix(r.URL.Path, "/fhir/Consent") {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		server.ServeHTTP(w, r)
	})), "redis "+store.URL, "max_staleness 2s")
	reader := g.As("Reader")
	family := reader.Get("Patient/patient-1").Want(http.StatusOK).Get("name.0.family").Str
	g.neverLogs(family, "patient-1", "100001")
	g.optOut("100001").Want(http.StatusOK)

	client := redis.NewClient(&redis.Options{Addr: store.Addr})
	defer client.Close()
	for _, fault := range []struct {
		reason string
		cause  func()
	}{
		{"index-unreachable", store.Stop},
		{"index-incomplete", func() { must(client.FlushAll(t.Context()).Result())(t) }},
		{"index-stale", func() {
			gatewaytest.Eventually(t, "the index is stale", func() bool { return reader.Get("/readyz").Status != http.StatusOK })
		}},
	} {
		consentsDown.Store(true)
		fault.cause()
		for _, target := range []string{"Patient/patient-1", "Patient?family=" + family, "/readyz"} {
			res := reader.Get(target).Refused(http.StatusServiceUnavailable, fault.reason).Lacks(family)
			if res.Header.Get("Retry-After") == "" {
				t.Errorf("%s, %s: no Retry-After", fault.reason, target)
			}
		}
		reader.Get("/healthz").Want(http.StatusOK)

		store.Start()
		consentsDown.Store(false)
		gatewaytest.Eventually(t, "it heals from "+fault.reason, func() bool {
			return reader.Get("Patient/patient-1").Want(http.StatusForbidden, http.StatusServiceUnavailable).Status == http.StatusForbidden
		})
		reader.Get("Patient/patient-2").Want(http.StatusOK)
		server.await(false, g)
	}
}

func TestTheGatewayStartsBeforeItsServerAndIsNotReady(t *testing.T) {
	g := newGateway(t)
	g.neverLogs("Secretname")
	g.run(g.caddyfile(fmt.Sprintf("http://127.0.0.1:%d/fhir", testrig.FreePort(t))))
	g.await("/healthz")
	g.As().Get("/readyz").Refused(http.StatusServiceUnavailable, "index-incomplete")
	g.As("Reader").Get("Patient?family=Secretname").Refused(http.StatusBadGateway, "upstream-unreachable").Lacks("127.0.0.1")
}
