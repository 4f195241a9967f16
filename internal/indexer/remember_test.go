package indexer

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/sample"
)

// A pairing is two records of one person. The searches of matching lead from the
// first to the second, and not back.
type pairing struct{ optedOut, duplicate string }

var (
	bySSN = pairing{
		`"name":[{"given":["Robert"],"family":"Quill"}],"gender":"male","birthDate":"1980-03-14","identifier":[` + identifier("http://hl7.org/fhir/sid/us-ssn", "219.44.6781") + `]`,
		`"name":[{"given":["Bob"],"family":"Quill"}],"gender":"male","birthDate":"1980-03-15","identifier":[` + identifier("http://hl7.org/fhir/sid/us-ssn", "219446781") + `]`,
	}
	// These share no blocking key either.
	byName = pairing{
		`"name":[{"given":["Chris"],"family":"Quill"}],"birthDate":"1980-03-14",` + home,
		`"name":[{"given":["Christopher"],"family":"Quill"}],"birthDate":"1981-03-14",` + home,
	}
)

const home = `"gender":"male","telecom":[{"system":"phone","value":"410-555-0142"}],"address":[{"line":["22 Alder Street"],"city":"Towson"}]`

// An outage has a node that follows an index, and another that can lose its way to it.
type outage struct {
	*site
	leader *runner
	other  *Index
	way    *faulty
}

func newOutage(t *testing.T, habits func(http.Handler) http.Handler) *outage {
	s, shared := newSite(t, sample.Options{NoIdentifierModifier: true}), consentstore.NewMemory()
	o, server := &outage{site: s, way: &faulty{Store: shared}}, habits(s.serve(false))
	o.leader = &runner{Index: s.node(server, Options{Store: shared, MaxStaleness: time.Hour})}
	o.other = s.node(server, Options{Store: o.way, MaxStaleness: time.Hour})
	s.put("Patient", "bystander", `"name":[{"given":["Una"],"family":"Szabo"}]`, `"identifier":[`+identifier("urn:mrn", "old")+`]`)
	s.put("Patient", "bystander", `"name":[{"given":["Una"],"family":"Szabo"}]`)
	return o
}

func plain(server http.Handler) http.Handler { return server }

func refusingPersons(server http.Handler) http.Handler {
	return failing(server, func(r *http.Request) bool { return r.Method == http.MethodPost })
}

func withoutVersions(server http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "_history") {
			w.WriteHeader(http.StatusNotFound)
			return
		}
		server.ServeHTTP(w, r)
	})
}

// cut takes the index from the other node, when the last changes are no longer recent.
func (o *outage) cut() {
	o.way.down.Store(true)
	o.other.MaxStaleness = time.Nanosecond
	for range 2 {
		o.settle(time.Hour)
		o.other.keepCopy(o.Context())
	}
}

// withholds checks that the index covers a key, and that the other node agrees.
func (o *outage) withholds(key string) {
	o.Helper()
	o.indexed(key)
	if !o.covered(o.other, key) {
		o.Error(key, "is released")
	}
}

// refuses checks that the index covers a key, and that the other node gives 503 for it.
func (o *outage) refuses(key string) {
	o.Helper()
	o.indexed(key)
	o.undecided(o.other, key, errUnsure)
}

func (o *outage) indexed(key string) {
	o.Helper()
	if !o.covered(o.leader.Index, key) {
		o.Fatal("the index does not cover", key)
	}
	if o.covered(o.other, "Patient/bystander") || o.other.Health(o.Context()).Mode != Direct {
		o.Error("a bystander is not served")
	}
}

func TestAMatchThatIsFoundFromTheConsentsSideOnlyHoldsWithoutTheIndex(t *testing.T) {
	for name, story := range map[string]struct {
		pairing
		steps string
	}{
		"before the node starts":           {byName, "duplicate consent start cut"},
		"a Consent during the outage":      {byName, "duplicate index start cut consent"},
		"a duplicate during the outage":    {bySSN, "consent index start cut duplicate"},
		"through another duplicate":        {bySSN, "consent index start cut between cut duplicate"},
		"a duplicate, and never any index": {bySSN, "consent start cut duplicate"},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOutage(t, refusingPersons)
			o.put("Patient", "linker", story.optedOut)
			if strings.Contains(story.steps, "between") {
				o.put("Patient", "linker", `"name":[{"given":["Robert"],"family":"Quill"}],"birthDate":"1980-03-14",`+home)
			}
			for step := range strings.FieldsSeq(story.steps) {
				map[string]func(){
					"duplicate": func() { o.put("Patient", "duplicate", story.duplicate) },
					"between": func() {
						o.put("Patient", "between", story.optedOut, `"telecom":[{"system":"phone","value":"410-555-0142"}]`)
					},
					"consent": o.optOut,
					"index":   func() { o.follow(o.leader) },
					"start":   func() { o.settle(time.Hour); o.other.keepCopy(t.Context()) },
					"cut":     o.cut,
				}[step]()
			}
			o.follow(o.leader)
			o.withholds("Patient/duplicate")
		})
	}
}

func TestWhatIsRemovedOnTheServerWhileNoNodeFollowsTheFeedIsNotReleased(t *testing.T) {
	for name, story := range map[string]struct {
		habits func(http.Handler) http.Handler
		start  string
	}{
		"the node had read the index":          {withoutVersions, "after"},
		"the node had yet to see the Consent":  {plain, "before"},
		"the node starts without the index":    {plain, "never"},
		"the node starts with an index, stale": {withoutVersions, "stale"},
	} {
		for removal, remove := range map[string]func(*outage){
			"edited":  func(o *outage) { o.put("Patient", "target") },
			"deleted": func(o *outage) { o.delete("Patient/target") },
		} {
			t.Run(name+"/"+removal, func(t *testing.T) {
				o := newOutage(t, story.habits)
				if story.start == "before" {
					o.follow(o.leader)
					o.other.keepCopy(t.Context())
				}
				o.target()
				o.consent("c", "active", reference("target"))
				o.follow(o.leader)
				if story.start == "after" {
					o.other.keepCopy(t.Context())
				}
				o.settle(time.Hour)
				remove(o)
				o.settle(time.Hour)
				if story.start == "stale" {
					o.other.MaxStaleness = time.Nanosecond
					o.other.keepCopy(t.Context())
				}
				o.cut()
				o.refuses("urn:mrn|1")

				o.consent("c", "inactive", reference("target"))
				if o.covered(o.other, "urn:mrn|1") {
					t.Error("an ended Consent holds")
				}
			})
		}
	}
}

func TestALinkThatIsRemovedAfterALargeBuildIsNotReleased(t *testing.T) {
	for name, link := range map[string]struct{ from, to string }{
		"from the Consent's record": {"linker", "target"},
		"to the Consent's record":   {"target", "linker"},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOutage(t, plain)
			o.put("Patient", link.to)
			o.put("Patient", link.from, `"link":[{"type":"seealso","other":{`+reference(link.to)+`}}]`)
			for i := range 1000 {
				o.consent(fmt.Sprint("a", i), "inactive", reference("p"))
			}
			o.optOut()
			o.settle(time.Hour)
			o.follow(o.leader)
			o.other.keepCopy(t.Context())
			o.put("Patient", link.from)
			o.cut()
			o.withholds("Patient/target")

			o.other = o.cutOff(o.serve(false), Options{})
			o.refuses("Patient/target")
		})
	}
}

func TestWhatWasRemovedBeforeAConsentIsNoReasonToRefuse(t *testing.T) {
	s := newSite(t, sample.Options{})
	s.put("Patient", "linker", `"identifier":[`+identifier("urn:mrn", "1")+`]`)
	s.put("Patient", "other", `"link":[{"type":"seealso","other":{`+reference("linker")+`}}]`)
	s.put("Patient", "linker")
	s.put("Patient", "other")
	s.optOut()
	s.put("Patient", "linker", `"gender":"male"`)
	x := s.cutOff(s.serve(false), Options{})
	if s.covered(x, "urn:mrn|1") || s.covered(x, "Patient/other") {
		t.Error("someone else is covered")
	}
}

func TestALostIdentifierIsAReasonToRefuseOnlyIfItJoinedTheRecord(t *testing.T) {
	s := newSite(t, sample.Options{})
	shared := `"identifier":[` + identifier("urn:family", "1") + `]`
	s.put("Patient", "linker", shared)
	s.put("Patient", "relative", shared)
	s.target()
	s.optOut()
	s.consent("d", "active", mrn("1"))
	s.put("Patient", "relative")
	s.put("Patient", "target")
	x := s.cutOff(s.serve(false), Options{})
	if s.undecided(x, "Patient/target", errUnsure); s.covered(x, "Patient/relative") {
		t.Error("a relative is covered")
	}
}

func TestAJoinThatTheServerRefusedHoldsOnANodeThatHasNotHeardOfIt(t *testing.T) {
	for _, name := range []string{"it is cut off", "the node that owed it has stopped"} {
		t.Run(name, func(t *testing.T) {
			o := newOutage(t, func(server http.Handler) http.Handler { return refusingPersons(withoutVersions(server)) })
			o.target()
			o.follow(o.leader)
			if name == "it is cut off" {
				o.other.keepCopy(t.Context())
				o.cut()
			}
			o.put("Patient", "linker", `"link":[{"type":"seealso","other":{`+reference("target")+`}}]`)
			o.optOut()
			o.follow(o.leader)
			if name == "it is cut off" {
				o.cut()
			}
			o.put("Patient", "linker")
			o.follow(o.leader)
			o.other.keepCopy(t.Context())
			o.cut()
			o.withholds("Patient/target")
		})
	}
}

func TestNodesHearOfAMatchThatTheServerRefusedLongAfterTheConsent(t *testing.T) {
	o := newOutage(t, refusingPersons)
	o.put("Patient", "linker", byName.optedOut)
	o.optOut()
	o.follow(o.leader)
	o.put("Patient", "duplicate", byName.duplicate)
	o.settle(time.Hour)
	o.other.keepCopy(t.Context())
	o.leader.backlog.add("Patient/linker", chore{afresh: true})
	o.follow(o.leader)
	o.leader.tellDebts(t.Context())
	o.other.tellDebts(t.Context())
	o.cut()
	o.withholds("Patient/duplicate")
}

func TestAWriteWhoseJoinIsRefusedIsAcknowledgedOnlyOnceEveryNodeKnowsOfTheJoin(t *testing.T) {
	t.Parallel()
	o := newOutage(t, refusingPersons)
	o.put("Patient", "linker", byName.optedOut)
	o.put("Patient", "duplicate", byName.duplicate)
	o.cut()
	o.leader.MaxStaleness, o.other.MaxStaleness = time.Second, time.Second
	o.follow(o.leader)
	o.must(o.leader.Written(t.Context(), o.consent("c", "active", reference("linker"))))
	if !o.covered(o.other, "Patient/duplicate") {
		t.Error("a release after the acknowledgement")
	}
}

func TestANodeFollowsWhatATrustedIndexLearns(t *testing.T) {
	t.Parallel()
	o := newOutage(t, withoutVersions)
	o.put("Patient", "target")
	o.consent("c", "active", reference("target"))
	o.settle(time.Hour)
	o.follow(o.leader)
	o.other.keepCopy(t.Context())
	o.target()
	o.other.MaxStaleness = 200 * time.Millisecond
	o.eventually("the node has the new identifier", func() bool {
		o.follow(o.leader)
		if o.other.Trusted(t.Context()) == nil {
			o.other.keepCopy(t.Context())
		}
		c, _ := o.other.mirror.current()
		return len(c.covers.get("urn:mrn|1")) > 0
	})
	o.put("Patient", "target")
	o.cut()
	o.refuses("urn:mrn|1")
}

func TestANodeForgetsNothingWhenItReadsItsCopyAgainDuringAnOutage(t *testing.T) {
	o := newOutage(t, withoutVersions)
	o.target()
	o.consent("c", "active", reference("target"))
	o.follow(o.leader)
	o.other.keepCopy(t.Context())
	o.put("Patient", "target")
	o.cut()
	o.must(o.other.readCopy(t.Context()))
	o.refuses("urn:mrn|1")
}

func TestARejectionHoldsOnANodeThatRemembersTheJoin(t *testing.T) {
	o := newOutage(t, plain)
	o.put("Patient", "linker", bySSN.optedOut)
	o.put("Patient", "duplicate", bySSN.duplicate)
	o.optOut()
	o.follow(o.leader)
	o.other.keepCopy(t.Context())
	_, _, err := o.leader.Decide(t.Context(), "Patient/linker", "Patient/duplicate", Rejected, "officer")
	o.must(err)
	o.cut()
	if o.withholds("Patient/linker"); o.covered(o.other, "Patient/duplicate") || o.covered(o.other, "http://hl7.org/fhir/sid/us-ssn|219446781") {
		t.Error("the rejected record is withheld")
	}
}
