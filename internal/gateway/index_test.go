package gateway_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/sample"
)

func brisk(o *gatewaytest.Options, _ *sample.Options) {
	o.Index.MaxStaleness = time.Second
}

func (s *site) until(target string, status int) {
	s.Helper()
	gatewaytest.Eventually(s.T, fmt.Sprint(target, " gives ", status), func() bool { return s.reader.Get(target).Status == status })
}

// rebuilt is a reader of a gateway that has nothing but the FHIR server to go by.
func (s *site) rebuilt() *gatewaytest.Client {
	return gatewaytest.Start(s.T, gatewaytest.Options{Handler: s.server}).As("Reader")
}

func patient(id string, more ...string) string {
	return `{"resourceType":"Patient","id":"` + id + `"` + strings.Join(append([]string{""}, more...), ",") + `}`
}

func linkTo(id string) string {
	return `"link":[{"other":{"reference":"Patient/` + id + `"},"type":"seealso"}]`
}

func identified(system, value string) string {
	return fmt.Sprintf(`"identifier":[{"system":%q,"value":%q}]`, system, value)
}

func byIdentifier(id, system, value, provision string) string {
	return strings.Replace(consent(id, "@", provision), `"reference":"Patient/@"`, fmt.Sprintf(`"identifier":{"system":%q,"value":%q}`, system, value), 1)
}

func TestChangesMadeOnTheServerComeToHold(t *testing.T) {
	for name, habits := range map[string]sample.Options{
		"with history":                      {},
		"without history":                   {NoHistory: true},
		"with a clock that is a day behind": {Now: func() time.Time { return time.Now().Add(-24 * time.Hour) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, brisk, func(o *gatewaytest.Options, h *sample.Options) {
				if *h = habits; habits.NoHistory {
					o.Index.SweepInterval = time.Second
				}
			})
			s.direct.Put(consent("c", "in", deny))
			s.until("Observation/open", 403)
			s.direct.Put(strings.Replace(consent("c", "in", deny), `"active"`, `"inactive"`, 1))
			s.until("Observation/open", 200)
			s.direct.Put(patient("in", linkTo("out")))
			s.until("Observation/open", 403)
			s.direct.Do("DELETE", "Consent/no", "")
			s.until("Observation/hidden", 200)
		})
	}
}

func TestAChangeThatIsCommittedLateIsStillFound(t *testing.T) {
	server := sample.New(sample.Options{Now: func() time.Time { return time.Now().Add(-30 * time.Second) }})
	reader := gatewaytest.Start(t, gatewaytest.Options{Handler: server, Index: indexer.Options{MaxStaleness: time.Second}}).As("Reader")
	gatewaytest.Direct(t, server).Put(patient("p"), consent("c", "p", deny))
	gatewaytest.Eventually(t, "the Consent holds", func() bool { return reader.Get("Patient/p").Status == 403 })
}

func TestAnIndexWhoseFeedHasStoppedIsNotTrusted(t *testing.T) {
	var down atomic.Bool
	server := sample.New(sample.Options{})
	gatewaytest.Direct(t, server).Put(patient("p"))
	reader := gatewaytest.Start(t, gatewaytest.Options{
		Index: indexer.Options{MaxStaleness: 500 * time.Millisecond},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if down.Load() && strings.Contains(r.URL.Path, "Consent") {
				w.WriteHeader(http.StatusInternalServerError)
				return
			}
			server.ServeHTTP(w, r)
		}),
	}).As("Reader")
	down.Store(true)
	gatewaytest.Eventually(t, "the index is stale", func() bool { return reader.Get("Patient/p").Status != 200 })
	reader.Get("Patient/p").Refused(503, "index-stale")
	down.Store(false)
	gatewaytest.Eventually(t, "it heals", func() bool { return reader.Get("Patient/p").Status == 200 })
}

func TestADenyCoversEveryRecordOfThePersonAndOutlivesEditsAndTheIndex(t *testing.T) {
	for name, habits := range map[string]sample.Options{"strict": {}, "paging as Google": {Paging: sample.PagingGoogle}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, noFeed, func(_ *gatewaytest.Options, h *sample.Options) { *h = habits })
			s.writer.Put(
				patient("a", linkTo("out"), identified(gatewaytest.EIDSystem, "5")), patient("b", identified(gatewaytest.EIDSystem, "5")), patient("c"),
				`{"resourceType":"Person","id":"p","link":[{"target":{"reference":"Patient/b"}},{"target":{"reference":"Patient/c"}}]}`,
				patient("same-mrn", identified("urn:mrn", "2")),
				`{"resourceType":"Flag","id":"f","subject":{"identifier":{"system":"urn:mrn","value":"2"}}}`,
			)
			check := func(c *gatewaytest.Client) {
				t.Helper()
				equal(t, c.All("Patient"), keys("Patient/in", "Patient/same-mrn"))
				c.Get("Flag/f").Want(403)
			}
			check(s.reader)
			check(s.rebuilt())
			s.writer.Put(patient("a"), patient("b"), patient("out"), patient("same-mrn"))
			s.writer.Do("DELETE", "Person/p", "").Want(200, 204)
			check(s.reader)
			check(s.rebuilt())
		})
	}
}

func TestAConsentThatNamesAnIdentifierCoversRecordsThatComeLater(t *testing.T) {
	s := newSite(t, noFeed)
	const odd = `a,b|c$\d`
	s.recorder.Put(byIdentifier("c", "urn:mrn", "1", deny), byIdentifier("d", "urn:x", odd, deny))
	s.reader.Get("Observation/open").Want(403)
	s.writer.Put(patient("late", identified("urn:x", odd)), patient("other", identified("urn:x", "a")))
	equal(t, s.reader.All("Patient"), keys("Patient/other"))

	s.writer.Put(patient("late"))
	s.writer.Do("DELETE", "Patient/in", "")
	for _, c := range []*gatewaytest.Client{s.reader, s.rebuilt()} {
		c.Get("Patient/late").Want(403)
		c.Get("Observation/open").Want(403)
	}
}

func TestAPermitHoldsOnlyForTheRecordThatItNames(t *testing.T) {
	s := newSite(t, noFeed, func(o *gatewaytest.Options, _ *sample.Options) { o.Policy.Implicit = "deny" })
	s.direct.Put(patient("twin", linkTo("in")), observation("twins", "twin"))
	s.recorder.Put(byIdentifier("yes", "urn:mrn", "1", `{"type":"permit"}`))
	equal(t, s.reader.All("Observation"), keys("Observation/open"))
}

func TestPeopleAreResolvedOnServersThatIgnoreOrRefuseTheSearches(t *testing.T) {
	for _, refuses := range []bool{false, true} {
		s := newSite(t, noFeed)
		s.direct.Put(patient("twin", linkTo("in")), patient("stranger"))
		s.intercept(func(w http.ResponseWriter, r *http.Request) bool {
			if strings.HasSuffix(r.URL.Path, "Person") {
				w.WriteHeader(http.StatusNotFound)
				return true
			}
			if r.URL.Query().Has("link") && refuses {
				w.WriteHeader(http.StatusBadRequest)
				return true
			} else if r.URL.Query().Has("link") {
				r.URL.RawQuery = ""
			}
			return false
		})
		s.recorder.Put(consent("c", "in", deny))
		equal(t, s.reader.All("Patient"), keys("Patient/stranger"))
	}
}

type failingPuts struct {
	consentstore.Store
	failing atomic.Bool
}

func (f *failingPuts) Put(ctx context.Context, records []consentstore.Record) error {
	if f.failing.Load() {
		return errors.New("out of memory")
	}
	return f.Store.Put(ctx, records)
}

func TestAConsentThatMissesTheIndexHoldsOnceItIsAcknowledged(t *testing.T) {
	store := &failingPuts{Store: consentstore.NewMemory()}
	s := newSite(t, brisk, func(o *gatewaytest.Options, _ *sample.Options) { o.Store = store })
	store.failing.Store(true)
	s.recorder.Do("PUT", "Consent/c", consent("c", "in", deny)).Want(201)
	s.reader.Get("Observation/open").Want(403)
}

type countingStore struct {
	consentstore.Store
	lookups atomic.Int32
}

func (c *countingStore) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, consentstore.Status, error) {
	c.lookups.Add(1)
	return c.Store.Lookup(ctx, keys)
}

func TestAPageOfManyPatientsCostsOneLookUpAndOneQuery(t *testing.T) {
	store := &countingStore{Store: consentstore.NewMemory()}
	s := newSite(t, noFeed, func(o *gatewaytest.Options, _ *sample.Options) { o.Store = store })
	for i := range 300 {
		s.direct.Put(observation(fmt.Sprint("o", i), fmt.Sprint("p", i)))
	}
	store.lookups.Store(0)
	sent := s.sent(func() { equal(t, len(s.reader.Get("Observation?_count=250").Keys()), 250) })
	equal(t, []int{len(sent), int(store.lookups.Load())}, []int{1, 1})
}
