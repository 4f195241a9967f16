package tests

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/consentstore/storetest"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

// decidesFromTheIndex waits until the gateways no longer do without Redis.
func decidesFromTheIndex(t *testing.T, gateways ...*gateway) {
	t.Helper()
	for _, g := range gateways {
		gatewaytest.Eventually(t, "the index is trusted", func() bool {
			res := g.As().Get("/readyz")
			return res.Status == http.StatusOK && res.Header.Get("Consentgate-Index") != "direct"
		})
	}
}

// readsAs repeats a read for as long as it gets 503, and wants a status then.
func readsAs(t *testing.T, g *gateway, target string, want int) (res *gatewaytest.Response) {
	t.Helper()
	gatewaytest.Eventually(t, "the gateway decides", func() bool {
		res = g.As("Reader").Get(target).Want(want, http.StatusServiceUnavailable)
		return res.Status == want
	})
	return res
}

func TestTwoGatewaysOnEachKindOfRedis(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *testrig.RedisGroup{
		"one server": func(t testing.TB) *testrig.RedisGroup { return &testrig.RedisGroup{URL: testrig.StartRedis(t).URL} },
		"one server with TLS and an ACL user": func(t testing.TB) *testrig.RedisGroup {
			return &testrig.RedisGroup{URL: testrig.SecureRedis(t).Start(t).URL}
		},
		"Sentinel with TLS and an ACL user": func(t testing.TB) *testrig.RedisGroup { return testrig.SecureRedis(t).StartSentinel(t) },
		"Cluster with TLS and an ACL user":  func(t testing.TB) *testrig.RedisGroup { return testrig.SecureRedis(t).StartCluster(t) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			group, base := start(t), serve(t, sampleServer(t))
			var gateways [2]*gateway
			for i := range gateways {
				gateways[i] = startGateway(t, base, "redis "+group.URL, "max_staleness 3s")
				gateways[i].neverLogs("PASSWORD")
			}
			first, second := gateways[0], gateways[1]
			decidesFromTheIndex(t, first, second)

			// A paging link of one works on the other.
			next := readsAs(t, first, "Patient?_count=1", http.StatusOK).Next()
			if keys := readsAs(t, second, second.URL+next[len(first.URL):], http.StatusOK).Keys(); len(keys) != 1 {
				t.Errorf("the second page has %v", keys)
			}

			// Opt-outs through both at once make one Consent, which holds at once.
			readsAs(t, second, "Patient/patient-1", http.StatusOK)
			var partners sync.WaitGroup
			for i := range 6 {
				partners.Go(func() { gateways[i%2].optOut("100001") })
			}
			partners.Wait()
			if consents := direct(t, base).All("Consent"); len(consents) != 1 {
				t.Errorf("the server has %v", consents)
			}
			for _, g := range gateways {
				readsAs(t, g, "Patient/patient-1", http.StatusForbidden)
			}

			// So does one through the other alone, even if the next master never heard of it.
			if group.Nodes != nil {
				group.Detach()
			}
			first.optOut("100002").Want(http.StatusOK)
			if group.Nodes != nil {
				group.Master().Stop()
				readsAs(t, second, "Patient/patient-2", http.StatusForbidden)
				group.Master()
				decidesFromTheIndex(t, first, second)
			}
			for _, g := range gateways {
				readsAs(t, g, "Patient/patient-2", http.StatusForbidden)
				readsAs(t, g, "Patient/patient-3", http.StatusOK)
			}
		})
	}
}

// The store's benchmark measures Redis's memory on storetest.OptOut.
func TestAMadeUpOptOutIsAsLargeAsARealOne(t *testing.T) {
	const id = "5b1c2d3e-6f1d-4c7a-9b3e-5a2f8c4d7e10"
	server, base := testrig.StartRedis(t), serve(t, sampleServer(t))
	direct(t, base).Put(fmt.Sprintf(`{"resourceType":"Patient","id":%q,
		"identifier":[{"system":%q,"value":"100000009"},{"system":"http://hospital.example.org/mrn","value":"700000009"}],
		"name":[{"family":"Quill","given":["Ada"]}],"gender":"female","birthDate":"1970-03-04",
		"address":[{"line":["12 Elm Street"],"city":"Baltimore","state":"MD","postalCode":"21201"}],
		"telecom":[{"system":"phone","value":"410-555-0134"}]}`, id, gatewaytest.EIDSystem))
	g := startGateway(t, base, "redis "+server.URL)
	decidesFromTheIndex(t, g)
	g.optOut("100000009").Want(http.StatusOK)

	store := must(consentstore.OpenRedis(consentstore.RedisOptions{Address: server.URL, Server: base + " " + gatewaytest.EIDSystem}))(t)
	defer store.Close()
	consent := direct(t, base).Get("Consent").Get("entry.0.resource.id").Str
	shape := func(r consentstore.Record) string {
		size := 0
		for _, key := range r.Keys() {
			size += len(key)
		}
		return fmt.Sprintln(r.Terms, len(r.Subject), len(r.Named), len(r.Joined), len(r.Apart), size)
	}
	if stored := must(store.Get(t.Context(), []string{consent}))(t)[consent]; shape(stored) != shape(storetest.OptOut(9)) {
		t.Errorf("stored  %+v\nmade up %+v", stored, storetest.OptOut(9))
	}
	if shared := server.Do("KEYS", "*:shared:*"+id+"*").([]any); len(shared) > 0 {
		t.Errorf("the opt-out has keys of its own: %v", shared)
	}
}
