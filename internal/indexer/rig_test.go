package indexer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

const eidSystem = "urn:eid"

// A site is a FHIR server with a clock of its own, a day behind the nodes'. Its
// lagging side has searches that show no write until settle is called.
type site struct {
	*testing.T
	live, searches *sample.Server

	mu      sync.Mutex
	now     time.Time
	pending []func()
}

func newSite(t *testing.T, habits sample.Options) *site {
	s := &site{T: t, now: time.Now().Add(-24 * time.Hour)}
	habits.Now = func() time.Time { return s.now }
	s.live, s.searches = sample.New(habits), sample.New(habits)
	return s
}

func (s *site) serve(lagging bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		w.Header().Set("Date", s.now.UTC().Format(http.TimeFormat))
		if r.Method != http.MethodGet {
			s.now = s.now.Add(time.Millisecond)
			body, _ := io.ReadAll(r.Body)
			again, at := r.Clone(context.Background()), s.now
			r.Body, again.Body = io.NopCloser(bytes.NewReader(body)), io.NopCloser(bytes.NewReader(body))
			s.pending = append(s.pending, func() {
				s.now = at
				s.searches.ServeHTTP(httptest.NewRecorder(), again)
			})
		} else if lagging && strings.Count(r.URL.Path, "/") == 2 {
			s.searches.ServeHTTP(w, r)
			return
		}
		s.live.ServeHTTP(w, r)
	}
}

// settle has searches catch up, and lets time pass.
func (s *site) settle(passes time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now
	for _, write := range s.pending {
		write()
	}
	s.now, s.pending = now.Add(passes), nil
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) node(server http.Handler, o Options) *Index {
	var err error
	o.Server, err = upstream.New(upstream.Options{Base: "http://server/fhir", Proxy: upstream.Handler(server)})
	s.must(err)
	o.Bases, o.EIDSystem = o.Server.Bases(), eidSystem
	x := New(o)
	x.MatchWith(match.New(match.Options{Server: o.Server}))
	return x
}

// cutOff is a node that has read its copy, and cannot reach its Store.
func (s *site) cutOff(server http.Handler, o Options) *Index {
	store := &faulty{Store: consentstore.NewMemory()}
	store.down.Store(true)
	o.Store = store
	x := s.node(server, o)
	x.keepCopy(s.Context())
	return x
}

// follow does one round of a node's work on the index.
func (s *site) follow(r *runner) {
	s.Helper()
	r.ttl, r.tick = time.Hour, time.Hour
	lease, err := r.Store.Lease(s.Context(), r.holder, r.ttl)
	s.must(err)
	s.must(r.advance(s.Context(), lease))
	r.workOffBacklog(s.Context())
}

func (s *site) put(resourceType, id string, members ...string) scan.Resource {
	s.Helper()
	body := fmt.Sprintf(`{"resourceType":%q,"id":%q%s}`, resourceType, id, strings.Join(append([]string{""}, members...), ","))
	stored, err := s.node(s.serve(false), Options{}).Server.Save(s.Context(), upstream.Request{Method: http.MethodPut, URL: resourceType + "/" + id, Body: []byte(body)})
	s.must(err)
	s.Log(resourceType, id, members) // the story of a test that fails
	return stored
}

func (s *site) delete(key string) {
	s.Log("deleted", key)
	s.serve(false)(httptest.NewRecorder(), httptest.NewRequest(http.MethodDelete, "http://server/fhir/"+key, nil))
}

func (s *site) consent(id, status, patient string, more ...string) scan.Resource {
	s.Helper()
	return s.put("Consent", id, append(more, `"status":"`+status+`"`, `"patient":{`+patient+`}`, `"provision":{"type":"deny"}`,
		`"scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]}`)...)
}

func (s *site) covered(x *Index, key string) bool {
	s.Helper()
	found, err := x.Lookup(s.Context(), []string{key})
	s.must(err)
	return len(found[key]) > 0
}

func reference(id string) string { return `"reference":"Patient/` + id + `"` }

func identifier(system, value string) string {
	return fmt.Sprintf(`{"system":%q,"value":%q}`, system, value)
}

func mrn(value string) string { return `"identifier":` + identifier("urn:mrn", value) }

// faulty is a Store as one node reaches it.
type faulty struct {
	consentstore.Store
	down, full, silent atomic.Bool
	hung               atomic.Int32
}

var errFault = errors.New("a fault")

func (f *faulty) Lookup(ctx context.Context, keys []string) (map[string][]consentstore.Consent, consentstore.Status, error) {
	if f.silent.Load() {
		if len(keys) > 0 {
			f.hung.Add(1)
		}
		_ = sleep(ctx, probeLimit+100*time.Millisecond)
	} else if !f.down.Load() {
		return f.Store.Lookup(ctx, keys)
	}
	return nil, consentstore.Status{}, errFault
}

func (f *faulty) Get(ctx context.Context, ids []string) (map[string]consentstore.Record, error) {
	if f.down.Load() {
		return nil, errFault
	}
	return f.Store.Get(ctx, ids)
}

func (f *faulty) Put(ctx context.Context, records []consentstore.Record) error {
	if f.down.Load() || f.full.Load() {
		return errFault
	}
	return f.Store.Put(ctx, records)
}

func (f *faulty) Lock(ctx context.Context, names []string, holder string, ttl time.Duration) (bool, error) {
	if f.down.Load() {
		return false, errFault
	}
	return f.Store.Lock(ctx, names, holder, ttl)
}
