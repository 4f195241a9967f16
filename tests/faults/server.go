package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/sample"
)

const (
	fhirJSON = "application/fhir+json"
	// nodeHeader tells the FHIR server which gateway is asking.
	nodeHeader = "X-Node"
)

// A meddler stands in for the FHIR server during a fault. It may call
// fhirServer.answer for what the server would have said.
type meddler func(w http.ResponseWriter, r *http.Request)

// fhirServer is the sample server, with a clock and searches that faults can change.
type fhirServer struct {
	service
	store   *sample.Server
	meddler atomic.Pointer[meddler]
	skew    atomic.Int64 // of the clock, as a time.Duration
	lag     atomic.Int64 // of searches and histories, as a time.Duration
	hidden  atomic.Int64 // how many Consents the lag has left out of answers

	mu      sync.RWMutex
	indexed map[string]time.Time // when searches first show a resource that was created during a lag
}

func newFHIRServer() *fhirServer {
	s := &fhirServer{indexed: map[string]time.Time{}}
	s.store, s.handler = sample.New(sample.Options{Now: s.now, Paging: sample.PagingHAPI}), s
	return s
}

func (s *fhirServer) now() time.Time { return time.Now().Add(time.Duration(s.skew.Load())) }

// meddle lasts until what it returns is called.
func (s *fhirServer) meddle(m meddler) (stop func()) {
	s.meddler.Store(&m)
	return func() { s.meddler.Store(nil) }
}

func (s *fhirServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if m := s.meddler.Load(); m != nil {
		(*m)(w, r)
	} else {
		s.pass(w, r)
	}
}

func (s *fhirServer) pass(w http.ResponseWriter, r *http.Request) { send(w, s.answer(r)) }

// answer carries a request out.
func (s *fhirServer) answer(r *http.Request) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	answer.Header().Set("Date", s.now().UTC().Format(http.TimeFormat))
	switch lag := time.Duration(s.lag.Load()); {
	case lag == 0:
		s.store.ServeHTTP(answer, r)
	case r.Method != http.MethodGet:
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.store.ServeHTTP(answer, r); answer.Code == http.StatusCreated {
			_, key, _ := strings.Cut(answer.Header().Get("Location"), "/fhir/")
			s.indexed[key] = time.Now().Add(lag)
		}
	default:
		s.mu.RLock()
		defer s.mu.RUnlock()
		s.store.ServeHTTP(answer, r)
		body := s.withoutUnindexed(answer.Body.String())
		answer.Body.Reset()
		answer.Body.WriteString(body)
		answer.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	return answer
}

func send(w http.ResponseWriter, answer *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = w.Write(answer.Body.Bytes())
}

func (s *fhirServer) withoutUnindexed(bundle string) string {
	entries := gjson.Get(bundle, "entry").Array()
	var kept []string
	for _, entry := range entries {
		resource := entry.Get("resource")
		version := fmt.Sprintf("%s/%s/_history/%s", resource.Get("resourceType"), resource.Get("id"), resource.Get("meta.versionId"))
		if time.Now().After(s.indexed[version]) {
			kept = append(kept, entry.Raw)
		} else if resource.Get("resourceType").Str == "Consent" {
			s.hidden.Add(1)
		}
	}
	if len(kept) == len(entries) {
		return bundle
	}
	// sjson fails only on a malformed path.
	bundle, _ = sjson.Set(bundle, "total", gjson.Get(bundle, "total").Int()-int64(len(entries)-len(kept)))
	if len(kept) == 0 {
		bundle, _ = sjson.Delete(bundle, "entry")
	} else {
		bundle, _ = sjson.Set(bundle, "entry", json.RawMessage("["+strings.Join(kept, ",")+"]"))
	}
	return bundle
}

// all returns what a search finds, past every fault.
func (s *fhirServer) all(query string) (resources []gjson.Result, err error) {
	for next := s.url() + "/fhir/" + query; next != ""; {
		answer := httptest.NewRecorder()
		s.store.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, next, nil))
		if answer.Code != http.StatusOK {
			return nil, fmt.Errorf("the FHIR server answered %s with %s", query, answer.Body)
		}
		page := gjson.Parse(answer.Body.String())
		resources, next = append(resources, page.Get("entry.#.resource").Array()...), nextLink(page)
	}
	return resources, nil
}

func nextLink(page gjson.Result) string { return page.Get(`link.#(relation=="next").url`).Str }

// listsAllConsents reports whether a request is the one with which a build begins.
func listsAllConsents(r *http.Request) bool {
	filters := r.URL.Query()
	for _, name := range []string{"_count", "_sort", "_elements", "_total", "status"} {
		filters.Del(name)
	}
	return r.Method == http.MethodGet && r.URL.Path == "/fhir/Consent" && len(filters) == 0
}

func writesConsent(r *http.Request) bool {
	return r.Method != http.MethodGet && strings.HasPrefix(r.URL.Path, "/fhir/Consent")
}
