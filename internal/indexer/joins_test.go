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

func TestAJoinThatTheServerRefusedIsStoredOnceItCanBe(t *testing.T) {
	var refusing atomic.Bool
	refusing.Store(true)
	o := newOutage(t, func(server http.Handler) http.Handler {
		return failing(withoutVersions(server), func(r *http.Request) bool { return r.Method == http.MethodPost && refusing.Load() })
	})
	o.target()
	o.linker()
	o.optOut()
	o.follow(o.leader)
	o.put("Patient", "linker")
	o.follow(o.leader)
	o.leader.payDebts(t.Context())
	refusing.Store(false)
	o.leader.payDebts(t.Context())
	o.cut()
	o.withholds("Patient/target")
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
