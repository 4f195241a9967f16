package indexer

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/sample"
)

func TestTheBacklogWaitsForALargeBuildAndNoLonger(t *testing.T) {
	s := newSite(t, sample.Options{})
	const person = `"name":[{"family":"Okafor","given":["Ngozi"]}],"birthDate":"1971-03-09","gender":"female",` +
		`"telecom":[{"system":"phone","value":"410-555-0134"}],"address":[{"line":["12 Elm Street"],"postalCode":"21201"}]`
	s.put("Patient", "p", person)
	s.put("Patient", "duplicate", person)
	for i := range largeSweep + 1 {
		s.consent(fmt.Sprint("c", i), "active", reference("p"))
	}
	s.settle(time.Hour)

	var x *Index
	var offered, searchedEarly atomic.Bool
	x = s.node(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if x.builtPages.Load() > 0 && !offered.Swap(true) {
			x.workOffBacklog(t.Context())
		}
		if r.URL.Query().Has("birthdate") && x.Trusted(t.Context()) != nil {
			searchedEarly.Store(true)
		}
		s.serve(false)(w, r)
	}), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Hour})
	s.follow(&runner{Index: x})
	if !offered.Load() || searchedEarly.Load() {
		t.Error("the build was not large, or the backlog did not wait for it")
	}
	if !s.covered(x, "Patient/duplicate") {
		t.Error("the duplicate was not found after the build")
	}
}

func TestAPageThatIsTriedAgainDoesNotMakeASmallBuildLarge(t *testing.T) {
	s := newSite(t, sample.Options{})
	s.put("Patient", "p", `"name":[{"family":"Okafor","given":["Ngozi"]}],"birthDate":"1971-03-09"`)
	for i := range smallBuild {
		s.consent(fmt.Sprint("c", i), "active", reference("p"))
	}
	s.settle(time.Hour)
	var failed, searched atomic.Bool
	x := s.node(failing(s.serve(false), func(r *http.Request) bool {
		if r.URL.Query().Has("birthdate") {
			searched.Store(true)
		}
		return r.URL.Path == "/fhir/Patient/p" && !failed.Swap(true)
	}), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Millisecond})
	if _, err := x.sweep(t.Context(), true); err != nil || !failed.Load() || !searched.Load() {
		t.Errorf("a query failed: %t, duplicates were searched for: %t, error: %v", failed.Load(), searched.Load(), err)
	}
}
