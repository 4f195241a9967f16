package tests

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"testing"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestCareGoesOnInFrontOfHAPIWhileRedisIsDown(t *testing.T) {
	base, redis, unique := testrig.HAPI(t), testrig.StartRedis(t), rand.Text()[:8]
	server := direct(t, base)
	key := func(name string) string { return "Patient/" + name + unique }
	put := func(name, members string) {
		server.Put(fmt.Sprintf(`{"resourceType":"Patient","id":"%s%s",%s}`, name, unique, members))
	}
	link := `"link":[{"type":"seealso","other":{"reference":"` + key("leaver") + `"}}]`
	for _, name := range []string{"leaver", "edited", "later"} {
		put(name, `"identifier":[{"system":"urn:test","value":"`+name+unique+`"}]`)
	}
	put("linked", link)
	put("unlinked", link)
	server.Put(denial("outage"+unique, key("leaver"), "active"))

	running := startGateway(t, base, "redis "+redis.URL)
	decidesFromTheIndex(t, running)
	redis.Stop()
	put("edited", `"gender":"other"`)
	put("unlinked", `"gender":"other"`)
	started := startGateway(t, base, "redis "+redis.URL)

	for _, g := range []*gateway{running, started} {
		reader := g.As("Reader")
		gatewaytest.Eventually(t, "a patient without a Consent is served", func() bool {
			return reader.Get(key("edited")).Want(http.StatusOK, http.StatusServiceUnavailable).Status == http.StatusOK
		})
		reader.Get(key("leaver")).Want(http.StatusForbidden)
		reader.Get(key("linked")).Want(http.StatusForbidden)
		reader.Get(key("unlinked")).Want(http.StatusForbidden, http.StatusServiceUnavailable)
		reader.Get(key("later")).Want(http.StatusOK)
	}
	running.As("ConsentRecorder").Put(denial("later"+unique, key("later"), "active"))
	started.As("Reader").Get(key("later")).Want(http.StatusForbidden)
}
