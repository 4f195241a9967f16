package actors

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/upstream"
)

const staleness = 5 * time.Second

var gateway = fhir.Bases{"https://gateway.test/fhir"}

// site is a Directory on a sample server that, like HAPI, has no :identifier.
type site struct {
	*Directory
	t       testing.TB
	store   *sample.Server
	queries atomic.Int32
	// intercept sees each query first, and reports whether it answered.
	intercept func(http.ResponseWriter, *http.Request) bool
}

// newSite takes resources as put does, one a line.
func newSite(t testing.TB, resources string) *site {
	s := &site{t: t, store: sample.New(sample.Options{NoIdentifierModifier: true})}
	server, err := upstream.New(upstream.Options{Base: "http://server.test/fhir", Proxy: func(w http.ResponseWriter, r *http.Request) error {
		s.queries.Add(1)
		if s.intercept == nil || !s.intercept(w, r) {
			s.store.ServeHTTP(w, r)
		}
		return nil
	}})
	if err != nil {
		t.Fatal(err)
	}
	s.Directory = New(server, staleness)
	for line := range strings.Lines(strings.TrimSpace(resources)) {
		s.put(line)
	}
	return s
}

// put stores a resource written as Type/id, then its other members.
func (s *site) put(line string) {
	key, members, more := strings.Cut(strings.TrimSpace(line), " ")
	if more {
		members = "," + members
	}
	resourceType, id, _ := strings.Cut(key, "/")
	if err := s.store.Put(fmt.Appendf(nil, `{"resourceType":%q,"id":%q%s}`, resourceType, id, members)); err != nil {
		s.t.Fatal(line, err)
	}
}

func user(reference string) *caller.Caller {
	return &caller.Caller{Subject: "ann", Roles: []string{caller.Reader}, Actors: []string{reference}}
}

func (s *site) expect(c *caller.Caller, want string) *caller.Caller {
	s.t.Helper()
	got, err := s.Complete(s.t.Context(), c, gateway)
	if err != nil {
		s.t.Errorf("%s: %v", c.Actors, err)
	} else if want := slices.Sorted(strings.FieldsSeq(want)); !slices.Equal(got.Actors, want) {
		s.t.Errorf("%s:\n got %s\nwant %s", c.Actors, got.Actors, want)
	}
	return got
}

const hospital = `
Practitioner/ann "identifier":[{"system":"npi","value":"1,$"}]
Practitioner/bob "identifier":[{"system":"npi","value":"2"}]
Organization/ward "identifier":[{"system":"org","value":"w|1"}],"partOf":{"reference":"Organization/trust"}
Organization/trust "partOf":{"reference":"Organization?identifier=org|w\\|1"}
Organization/other "identifier":[{"system":"org","value":"o"}]
PractitionerRole/bob "practitioner":{"identifier":{"system":"npi","value":"2"}},"organization":{"reference":"Organization/other"}
Group/bob "member":[{"entity":{"reference":"Practitioner/bob"}}]
CareTeam/bob "participant":[{"member":{"reference":"Practitioner/bob"}}]
`

const (
	ann  = " Practitioner/ann Practitioner?identifier=npi|1,$ "
	ward = " Organization/ward Organization?identifier=org|w|1 Organization/trust "
	// annByNPI and toWard are members of a PractitionerRole.
	annByNPI = `"practitioner":{"identifier":{"system":"npi","value":"1,$"}}`
	toWard   = `"organization":{"identifier":{"system":"org","value":"w|1"}}`
)

func ignoreFilters(_ http.ResponseWriter, r *http.Request) bool {
	r.URL.RawQuery = "_count=1000"
	return false
}

func TestMembershipCountsHoweverItNamesItsMember(t *testing.T) {
	for _, member := range []string{
		`{"reference":"Practitioner/ann"}`,
		`{"reference":"Practitioner/ann/_history/1"}`,
		`{"reference":"https://gateway.test/fhir/Practitioner/ann"}`,
		`{"reference":"Practitioner?identifier=npi%7C1\\,\\$"}`,
		`{"identifier":{"system":"npi","value":"1,$"}}`,
		`{"reference":"urn:uuid:1","type":"Practitioner","identifier":{"system":"npi","value":"1,$"}}`,
	} {
		for _, intercept := range []func(http.ResponseWriter, *http.Request) bool{nil, ignoreFilters} {
			s := newSite(t, hospital)
			s.intercept = intercept
			s.put(`PractitionerRole/r "practitioner":` + member + `,` + toWard)
			s.put(`Group/g "member":[{"entity":` + member + `}]`)
			s.put(`CareTeam/c "participant":[{"member":` + member + `}]`)
			s.expect(user("Practitioner/ann"), ann+ward+"PractitionerRole/r Group/g CareTeam/c")
		}
	}
}

func TestLookalikeIsNotAMember(t *testing.T) {
	newSite(t, hospital+`PractitionerRole/foreign "practitioner":{"reference":"https://elsewhere.test/Practitioner/ann"}
PractitionerRole/system "practitioner":{"identifier":{"system":"other","value":"1,$"}}
PractitionerRole/literal "practitioner":{"reference":"Practitioner/bob","identifier":{"system":"npi","value":"1,$"}}
Group/type "member":[{"entity":{"type":"Patient","identifier":{"system":"npi","value":"1,$"}}}]`).expect(user("Practitioner/ann"), ann)
}

func TestNestedGroupsAndTeamsEndDespiteCycles(t *testing.T) {
	newSite(t, hospital+`PractitionerRole/r `+annByNPI+`,`+toWard+`
Group/a "identifier":[{"system":"g","value":"a"}],"member":[{"entity":{"reference":"PractitionerRole/r"}},{"entity":{"reference":"Group/b"}}]
Group/b "member":[{"entity":{"identifier":{"system":"g","value":"a"}}}]
CareTeam/a "participant":[{"member":{"reference":"Organization/trust"}},{"member":{"reference":"CareTeam/b"}}]
CareTeam/b "participant":[{"member":{"reference":"CareTeam/a"}}]`).
		expect(user("Practitioner/ann"), ann+ward+"PractitionerRole/r Group/a Group?identifier=g|a Group/b CareTeam/a CareTeam/b")
}

func TestMembershipCountsOnlyWhileInForce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // the clock starts on 2000-01-01
		time.Sleep(time.Hour)
		me := `{"reference":"Practitioner/ann"}`
		newSite(t, hospital+strings.ReplaceAll(`PractitionerRole/off "active":false,"practitioner":ME,`+toWard+`
PractitionerRole/past "period":{"end":"1999"},"practitioner":ME,`+toWard+`
PractitionerRole/soon "period":{"start":"2000-01-01T01:00:00-01:00"},"practitioner":ME
PractitionerRole/today "active":true,"period":{"start":"2000-01","end":"2000-01-01"},"practitioner":ME
Group/off "active":false,"member":[{"entity":ME}]
Group/left "member":[{"entity":ME,"inactive":true},{"entity":ME,"period":{"end":"1999-12-31"}},{"entity":{"reference":"Practitioner/bob"}}]
Group/back "member":[{"entity":ME,"inactive":true},{"entity":ME,"period":{"end":"9999-12-31"}}]
CareTeam/off "status":"suspended","participant":[{"member":ME}]
CareTeam/past "period":{"end":"1999-12"},"participant":[{"member":ME}]
CareTeam/left "participant":[{"member":ME,"period":{"end":"1999"}}]
CareTeam/on "status":"active","participant":[{"member":ME}]`, "ME", me)).
			expect(user("Practitioner/ann"), ann+"PractitionerRole/today Group/back CareTeam/on")
	})
}

func TestUserMayBeOfAnyKind(t *testing.T) {
	s := newSite(t, hospital+`PractitionerRole/ended "active":false,`+annByNPI+`,`+toWard+`
PractitionerRole/loose "organization":{"reference":"https://elsewhere.test/Organization/ward"}
Patient/p "managingOrganization":{"reference":"Organization/ward"}
RelatedPerson/mum "patient":{"reference":"Patient/p"}
CareTeam/family "participant":[{"member":{"reference":"RelatedPerson/mum"}}]
Person/both "link":[{"target":{"reference":"Practitioner/ann"}},{"target":{"reference":"Patient/p"}}]`)
	for reference, want := range map[string]string{
		"https://gateway.test/fhir/Practitioner/ann":          ann,
		"http://server.test/fhir/Practitioner/ann/_history/1": ann,
		"Practitioner/absent":                                 "Practitioner/absent",
		"PractitionerRole/ended":                              ann + "PractitionerRole/ended",
		"PractitionerRole/loose":                              "PractitionerRole/loose https://elsewhere.test/Organization/ward",
		"Organization/ward":                                   ward,
		"Patient/p":                                           "Patient/p",
		"RelatedPerson/mum":                                   "RelatedPerson/mum CareTeam/family",
		"Person/both":                                         ann + "Person/both Patient/p",
	} {
		s.expect(user(reference), want)
	}
}

func TestForeignUserIsNotLookedUp(t *testing.T) {
	s := newSite(t, hospital)
	s.expect(user("https://elsewhere.test/Practitioner/ann"), "https://elsewhere.test/Practitioner/ann")
	s.expect(&caller.Caller{}, "")
	if n := s.queries.Load(); n != 0 {
		t.Errorf("%d queries", n)
	}
}

func TestOnlyAServerWithoutGroupsOrTeamsMayRefuse(t *testing.T) {
	for _, c := range []struct {
		query  string
		status int
		fine   bool
	}{
		{"/Group", 404, true}, {"/CareTeam", 400, true}, {"_lastUpdated", 400, true},
		{"/Group", 500, false}, {"/CareTeam", 403, false}, {"member=", 400, false}, {"/PractitionerRole", 404, false},
		{"_id=", 400, false}, {"/Organization?", 400, false}, {"/Organization/", 500, false}, {"/Practitioner/", 429, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, who := newSite(t, hospital+`PractitionerRole/r `+annByNPI+`,`+toWard), user("Practitioner/ann")
			s.expect(who, ann+ward+"PractitionerRole/r")
			s.intercept = func(w http.ResponseWriter, r *http.Request) bool {
				hit := strings.Contains(r.URL.String(), c.query)
				if hit {
					w.WriteHeader(c.status)
				}
				return hit
			}
			time.Sleep(staleness + 1)
			if !c.fine {
				if got, err := s.Complete(t.Context(), who, gateway); got != nil || fhir.AsRefusal(err).Status < 502 {
					t.Errorf("%v: got %v, %v", c, got, err)
				}
				s.intercept = nil
			}
			s.expect(who, ann+ward+"PractitionerRole/r")
		})
	}
}

func TestUnreadableMembershipIsAnError(t *testing.T) {
	for members, want := range map[string]string{
		`"period":{"end":"soon"}`:                               "not made of dates",
		`"organization":{"reference":"Organization?name=ward"}`: "PractitionerRole.organization is a search",
	} {
		s := newSite(t, hospital+`PractitionerRole/r `+annByNPI+`,`+members)
		if _, err := s.Complete(t.Context(), user("Practitioner/ann"), gateway); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestChangesShowWithinMaxStalenessAndNothingElseMakesANewCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, who := newSite(t, hospital), user("Practitioner/ann")
		first := s.expect(who, ann)
		before := s.queries.Load()
		if s.expect(who, ann) != first || s.expect(user("Practitioner/ann"), ann).Digest() != first.Digest() || s.queries.Load() != before {
			t.Error("a fresh result was not reused")
		}
		time.Sleep(staleness + 1)
		if s.expect(who, ann) != first || s.queries.Load() == before {
			t.Error("an unchanged result was not checked, or is a new Caller")
		}
		s.put(`PractitionerRole/r ` + annByNPI + `,` + toWard)
		time.Sleep(staleness + 1)
		if s.expect(who, ann+ward+"PractitionerRole/r").Digest() == first.Digest() || len(who.Actors) != 1 || !first.Has(caller.Reader) {
			t.Error("the Callers are mixed up")
		}
		if _, err := s.server.Do(t.Context(), upstream.Request{Method: "DELETE", URL: "PractitionerRole/r"}); err != nil {
			t.Fatal(err)
		}
		time.Sleep(staleness + 1)
		s.expect(who, ann)
	})
}

func TestSharedResultsDoNotAddToStaleness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, who := newSite(t, hospital), user("Practitioner/ann")
		s.expect(user("Practitioner/absent"), "Practitioner/absent")
		s.put(`PractitionerRole/r ` + annByNPI)
		time.Sleep(2 * time.Second)
		s.expect(who, ann)
		time.Sleep(staleness - 2*time.Second + 1)
		s.expect(who, ann+"PractitionerRole/r")
	})
}

func TestLateCommitsAreFound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var late atomic.Int64
		s, who := newSite(t, ""), user("Practitioner/ann")
		serverTime := func() time.Time { return time.Now().Add(-time.Hour - time.Duration(late.Load())) }
		s.store = sample.New(sample.Options{Now: serverTime})
		s.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("Date", time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat))
			return false
		}
		late.Store(int64(time.Hour))
		s.put(`Practitioner/ann "identifier":[{"system":"npi","value":"1,$"}]`)
		s.expect(who, ann)
		s.put(`PractitionerRole/by-an-hour ` + annByNPI)
		late.Store(int64(time.Minute))
		s.put(`PractitionerRole/by-a-minute ` + annByNPI)
		time.Sleep(staleness + 1)
		s.expect(who, ann+"PractitionerRole/by-a-minute")

		time.Sleep(sweepEvery)
		if _, err := s.Complete(t.Context(), who, gateway); err != nil { // starts the sweep
			t.Fatal(err)
		}
		time.Sleep(staleness + 1)
		s.expect(who, ann+"PractitionerRole/by-a-minute PractitionerRole/by-an-hour")
	})
}

func TestWaitersShareOneLookUpThatOutlivesTheFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		alone := newSite(t, hospital)
		alone.expect(user("Practitioner/ann"), ann)

		s, who, gate := newSite(t, hospital), user("Practitioner/ann"), make(chan struct{})
		s.intercept = func(http.ResponseWriter, *http.Request) bool { <-gate; return false }
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() {
			if _, err := s.Complete(ctx, who, gateway); !errors.Is(err, context.Canceled) {
				t.Errorf("got %v", err)
			}
		})
		synctest.Wait()
		results := make([]*caller.Caller, 10)
		for i := range results {
			wg.Go(func() { results[i] = s.expect(who, ann) })
		}
		synctest.Wait()
		cancel()
		synctest.Wait()
		close(gate)
		wg.Wait()
		if len(slices.Compact(results)) != 1 || s.queries.Load() != alone.queries.Load() {
			t.Errorf("%d queries, against %d for one request", s.queries.Load(), alone.queries.Load())
		}
	})
}

func TestSlowFirstLoadIsUnavailableAndGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, who := newSite(t, hospital), user("Practitioner/ann")
		s.intercept = func(_ http.ResponseWriter, r *http.Request) bool {
			if r.URL.String() == "/fhir/CareTeam?_count=1000" {
				time.Sleep(patience + 10*time.Second)
			}
			return false
		}
		if _, err := s.Complete(t.Context(), who, gateway); fhir.AsRefusal(err).Status != 503 {
			t.Errorf("got %v", err)
		}
		s.expect(who, ann)
	})
}

// BenchmarkRefresh counts the queries that keep 1,000 callers current among
// 20,000 roles that name everyone by identifier. Its time is the sample server's.
func BenchmarkRefresh(b *testing.B) {
	s := newSite(b, `Organization/ward "identifier":[{"system":"org","value":"w|1"}]`)
	var users []*caller.Caller
	for i := range 20_000 {
		identifier := fmt.Sprintf(`{"system":"npi","value":"%d"}`, i)
		s.put(fmt.Sprintf(`PractitionerRole/r%d "practitioner":{"identifier":%s},%s`, i, identifier, toWard))
		if i < 1000 {
			s.put(fmt.Sprintf(`Practitioner/p%d "identifier":[%s]`, i, identifier))
			users = append(users, user(fmt.Sprint("Practitioner/p", i)))
		}
	}
	now := time.Now().Add(time.Hour)
	s.now = func() time.Time { return now }
	round := func() {
		now = now.Add(staleness + 1)
		for _, who := range users {
			if got, err := s.Complete(b.Context(), who, gateway); err != nil || len(got.Actors) != 5 {
				b.Fatal(got, err)
			}
		}
	}
	round()
	s.queries.Store(0)
	for b.Loop() {
		round()
	}
	b.ReportMetric(float64(s.queries.Load())/float64(b.N*len(users)), "queries/caller")
}

func TestAPatientWrittenDuringTheLookUpOfTiesIsLeftForTheNext(t *testing.T) {
	s := newSite(t, `RelatedPerson/mum "patient":{"identifier":{"system":"mrn","value":"1"}}`)
	s.intercept = func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, "/RelatedPerson/mum") {
			s.put(`Patient/kid "identifier":[{"system":"mrn","value":"1"}]`)
		}
		return false
	}
	for _, want := range []string{"[]", "[{Patient/kid [] [] [RelatedPerson/mum]}]"} {
		ties, err := s.Ties(t.Context(), user("RelatedPerson/mum"), gateway, []string{"mrn|1"})
		if got := fmt.Sprint(ties["mrn|1"]); err != nil || got != want {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
	}
}
