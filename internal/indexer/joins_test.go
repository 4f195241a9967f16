package indexer

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/sample"
)

func (s *site) target() { s.put("Patient", "target", `"identifier":[`+identifier("urn:mrn", "1")+`]`) }

func (s *site) linker() {
	s.put("Patient", "linker", `"link":[{"type":"seealso","other":{`+mrn("1")+`}}]`)
}

func (s *site) optOut() { s.consent("c", "active", reference("linker")) }

func TestALinkThatNoSearchFindsHoldsWithoutAJoinRecord(t *testing.T) {
	for name, steps := range map[string]struct{ before, after []func(*site) }{
		"before the node starts": {before: []func(*site){(*site).linker, (*site).optOut}},
		"a later Consent":        {[]func(*site){(*site).linker}, []func(*site){(*site).optOut}},
		"a later link":           {[]func(*site){(*site).optOut}, []func(*site){(*site).linker}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, sample.Options{NoIdentifierModifier: true})
			s.target()
			for _, step := range steps.before {
				step(s)
			}
			s.settle(time.Hour)
			x := s.cutOff(s.serve(false), Options{MaxStaleness: time.Nanosecond})
			for _, step := range steps.after {
				step(s)
			}
			s.settle(time.Hour)
			x.keepCopy(t.Context())
			if !s.covered(x, "Patient/target") {
				t.Error("the linked record is released")
			}
		})
	}
}

func TestALargeBuildStoresTheJoinsThatDirectLookUpsNeed(t *testing.T) {
	s := newSite(t, sample.Options{NoIdentifierModifier: true})
	s.target()
	s.linker()
	for i := range 1000 {
		s.consent(fmt.Sprint("a", i), "inactive", reference("p"))
	}
	s.optOut()
	s.settle(time.Hour)
	store := &faulty{Store: consentstore.NewMemory()}
	x := &runner{Index: s.node(s.serve(false), Options{Store: store, MaxStaleness: time.Hour})}
	s.follow(x)
	x.keepCopy(t.Context())
	store.down.Store(true)
	if !s.covered(x.Index, "Patient/target") {
		t.Error("the linked record is released")
	}
}

func TestNoNodeAnswersDirectlyWhileAJoinThatItCouldMissIsNotStored(t *testing.T) {
	s := newSite(t, sample.Options{})
	var refusing atomic.Bool
	refusing.Store(true)
	server := failing(s.serve(false), func(r *http.Request) bool { return r.Method == http.MethodPost && refusing.Load() })
	shared := consentstore.NewMemory()
	own := &faulty{Store: shared}
	leader := &runner{Index: s.node(server, Options{Store: shared, MaxStaleness: time.Hour})}
	other := s.node(server, Options{Store: own, MaxStaleness: time.Hour})
	s.target()
	s.linker()
	s.optOut()
	s.follow(leader)
	other.keepCopy(t.Context())
	s.put("Patient", "linker")
	s.follow(leader)
	leader.MaxStaleness = 300 * time.Millisecond
	s.eventually("the other node has heard", func() bool {
		leader.payDebts(t.Context())
		other.payDebts(t.Context())
		return other.debts.check() != nil
	})
	own.down.Store(true)
	s.undecided(other, "Patient/target", errJoinsOwed)
	if mode := other.Health(t.Context()).Mode; mode != Unable {
		t.Error(mode)
	}

	refusing.Store(false)
	leader.payDebts(t.Context())
	other.MaxStaleness = time.Millisecond
	s.eventually("it answers again", func() bool {
		other.payDebts(t.Context())
		return other.Ready(t.Context()) == nil
	})
	if !s.covered(other, "Patient/target") {
		t.Error("the record that was linked is released")
	}
}

func TestALookUpIsRefusedWhileTwoMatchesRuleEachOtherOut(t *testing.T) {
	s := newSite(t, sample.Options{})
	for i, eid := range []string{"", identifier(eidSystem, "1"), identifier(eidSystem, "2")} {
		members := []string{`"name":[{"given":["Adaline"],"family":"Quill"}],"birthDate":"1925-03-12","gender":"female"`,
			`"address":[{"line":["22 Quill Street"],"city":"Towson","postalCode":"22204"}]`}
		if eid != "" {
			members = append(members, `"identifier":[`+eid+`]`)
		}
		s.put("Patient", fmt.Sprint("p", i), members...)
	}
	s.consent("c", "active", reference("p0"))
	s.settle(time.Hour)
	x := s.cutOff(s.serve(false), Options{})
	s.undecided(x, "Patient/p1", errRivals)
	s.follow(&runner{Index: s.node(s.serve(false), Options{Store: consentstore.NewMemory()})})
	if s.covered(x, "Patient/p1") == s.covered(x, "Patient/p2") {
		t.Error("the index's choice does not hold")
	}
}

func TestRecordsOfALaterVersionStillJoin(t *testing.T) {
	s := newSite(t, sample.Options{})
	record := func(format string, identifiers ...string) {
		s.put("Person", format, `"meta":{"tag":[{"system":"`+fhir.RecordSystem+`","code":"`+format+`"}]}`, `"identifier":[`+strings.Join(identifiers, ",")+`]`)
	}
	record("match-v2", identifier(pairStatusSystem, "new"), identifier(pairMemberSystem, "Patient/linker"), identifier(pairMemberSystem, "Patient/a"))
	record("join-v12", identifier(memberSystem, "Patient/linker"), identifier(memberSystem, "Patient/b"))
	s.optOut()
	x := &runner{Index: s.node(s.serve(false), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Hour})}
	if s.follow(x); !s.covered(x.Index, "Patient/a") || !s.covered(x.Index, "Patient/b") {
		t.Error("a joined record is released")
	}
}
