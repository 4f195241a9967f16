package indexer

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
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/scan"
)

func (s *site) undecided(x *Index, key string, cause error) {
	s.Helper()
	_, err := x.Lookup(s.Context(), []string{key})
	if !errors.Is(err, ErrUndecided) || fhir.AsRefusal(err).Status != http.StatusServiceUnavailable || cause != nil && !strings.Contains(err.Error(), cause.Error()) {
		s.Fatalf("got %v, want a 503 because %v", err, cause)
	}
}

func (s *site) eventually(what string, holds func() bool) {
	s.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatal("gave up waiting until", what)
		}
	}
}

// failing answers 500 to the requests that it picks.
func failing(server http.Handler, picks func(*http.Request) bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if picks(r) {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		server.ServeHTTP(w, r)
	}
}

func TestALookUpThatCouldMissAConsentIsRefused(t *testing.T) {
	s := newSite(t, sample.Options{NoIdentifierModifier: true})
	s.put("Patient", "p", `"name":[{"family":"Quill"}],"birthDate":"1980-03-04"`)
	s.consent("a", "active", mrn("1"))
	s.settle(time.Hour)
	for _, query := range []string{"Consent/_history", "Patient/_history", "Person/_history", "Consent?_count=200&patient", "link=", "birthdate="} {
		s.undecided(s.cutOff(failing(s.serve(false), func(r *http.Request) bool { return strings.Contains(r.URL.String(), query) }), Options{}), "Patient/p", nil)
	}
	s.undecided(s.node(s.serve(false), Options{Store: consentstore.NewMemory()}), "Patient/p", errNoCopy)
	s.undecided(s.cutOff(s.serve(false), Options{NoDirect: true}), "Patient/p", errDirectOff)

	x := s.cutOff(s.serve(false), Options{CopySize: 1})
	if s.covered(x, "Patient/p") || x.Health(t.Context()).Mode != Direct || x.DirectLookups() != 1 {
		t.Fatal(x.Health(t.Context()), x.DirectLookups())
	}
	s.undecided(x, "urn:smrn|OPTOUT^0123456789012345678", nil)
	s.consent("b", "active", mrn("2"))
	s.undecided(x, "Patient/p", errCopyFull)
	s.undecided(s.cutOff(s.serve(false), Options{CopySize: 1}), "Patient/p", errCopyFull)
	if x.Ready(t.Context()) == nil || x.Health(t.Context()).Mode != Unable {
		t.Error("a node without a copy says that it can decide")
	}

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := x.Lookup(cancelled, []string{"Patient/p"}); err == nil || errors.Is(err, ErrUndecided) {
		t.Errorf("a cancelled look-up: %v", err)
	}
}

func TestTheGatewaysOwnOptOutsTakeLittleRoomInTheCopy(t *testing.T) {
	s := newSite(t, sample.Options{NoIdentifierModifier: true})
	optOut := func(n int) {
		for i := range n {
			s.consent(fmt.Sprint("c", i), "active", reference(fmt.Sprint("p", i))+`,"identifier":`+identifier("urn:smrn", fmt.Sprintf("OPTOUT^%019d", i)),
				`"meta":{"tag":[{"system":"`+fhir.RecordSystem+`","code":"optout-v1"}]}`)
		}
	}
	optOut(20)
	s.settle(time.Hour)
	found, err := s.cutOff(s.serve(false), Options{CopySize: 1}).Lookup(t.Context(), []string{"Patient/p1", fmt.Sprintf("urn:smrn|OPTOUT^%019d", 1)})
	if err != nil || len(found) != 2 {
		t.Fatal(found, err)
	}
	optOut(entriesPerConsent)
	s.undecided(s.cutOff(s.serve(false), Options{CopySize: 1}), "Patient/p1", errCopyFull)
}

func TestAReloadKeepsTheCopy(t *testing.T) {
	s := newSite(t, sample.Options{})
	s.consent("c", "active", mrn("1"))
	before := s.cutOff(s.serve(false), Options{})
	if !s.covered(s.node(s.serve(false), Options{Store: before.Store, Previous: before}), "urn:mrn|1") {
		t.Error("the Consent was missed")
	}
}

func TestDirectLookUpsAreBounded(t *testing.T) {
	s := newSite(t, sample.Options{})
	var now, most atomic.Int32
	x := s.cutOff(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Has("patient") {
			if n := now.Add(1); n > most.Load() {
				most.Store(n)
			}
			time.Sleep(10 * time.Millisecond)
			defer now.Add(-1)
		}
		s.serve(false)(w, r)
	}), Options{DirectConcurrency: 2})
	var all sync.WaitGroup
	for i := range 20 {
		all.Go(func() {
			if _, err := x.Lookup(t.Context(), []string{fmt.Sprint("Patient/p", i)}); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	if most.Load() > 2 {
		t.Errorf("%d look-ups at once", most.Load())
	}
}

func TestAWriteThatMissesTheIndexIsAcknowledgedOnlyOnceNoNodeTrustsAnIndexWithoutIt(t *testing.T) {
	for name, fault := range map[string]func(*site, *faulty){
		"cut off":       func(_ *site, f *faulty) { f.down.Store(true) },
		"out of memory": func(_ *site, f *faulty) { f.full.Store(true) },
		"failed over":   func(_ *site, f *faulty) { f.Store = consentstore.NewMemory() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, shared := newSite(t, sample.Options{}), consentstore.NewMemory()
			own := &faulty{Store: shared}
			other := &runner{Index: s.node(s.serve(true), Options{Store: shared, MaxStaleness: 300 * time.Millisecond})}
			writer := s.node(s.serve(true), Options{Store: own, MaxStaleness: other.MaxStaleness})
			other.keepCopy(t.Context())
			writer.keepCopy(t.Context())
			fault(s, own)

			s.follow(other) // and then its feed stops
			s.must(writer.Written(t.Context(), s.consent("c", "active", mrn("1"))))
			if !s.covered(other.Index, "urn:mrn|1") {
				t.Fatal("a release after the acknowledgement")
			}
			s.follow(other)
			s.delete("Consent/c")
			s.must(writer.Refresh(t.Context(), "Consent/c"))
			if s.covered(other.Index, "urn:mrn|1") {
				t.Fatal("a deletion does not hold after the acknowledgement")
			}
		})
	}
}

func TestWithoutHistoryAConsentIsAcknowledgedOnlyOnceSearchesShowIt(t *testing.T) {
	s := newSite(t, sample.Options{NoHistory: true})
	var searches atomic.Int32
	writer := &runner{Index: s.node(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("_id") == "c" && searches.Add(1) == 3 {
			s.settle(0)
		}
		s.serve(true)(w, r)
	}), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Hour})}
	s.follow(writer)
	other := s.cutOff(s.serve(true), Options{MaxStaleness: time.Millisecond})
	s.must(writer.Written(t.Context(), s.consent("c", "active", mrn("1"))))
	if !s.covered(other, "urn:mrn|1") {
		t.Fatal("a release after the acknowledgement")
	}
	s.delete("Consent/c")
	if s.covered(other, "urn:mrn|1") {
		t.Error("a deleted Consent still holds")
	}
	if err := other.Refresh(t.Context(), "Consent/c"); err == nil {
		t.Error("a deletion that no other node can see was acknowledged")
	}
}

func TestLocksHoldWithinANodeWhileTheStoreFails(t *testing.T) {
	s := newSite(t, sample.Options{})
	x := s.cutOff(s.serve(false), Options{})
	_, release, err := x.Lock(t.Context(), "a")
	s.must(err)
	briefly, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, _, err := x.Lock(briefly, "a", "b"); err == nil {
		t.Fatal("two hold the lock")
	}
	release()
	_, release, err = x.Lock(t.Context(), "a", "b")
	s.must(err)
	release()
}

func TestLookUpsDoNotWaitForAStoreThatIsSilent(t *testing.T) {
	t.Parallel()
	s, store := newSite(t, sample.Options{}), &faulty{Store: consentstore.NewMemory()}
	x := &runner{Index: s.node(s.serve(false), Options{Store: store, MaxStaleness: time.Hour})}
	s.follow(x)
	x.keepCopy(t.Context())
	store.silent.Store(true)
	s.eventually("a look-up leaves the Store alone", func() bool {
		before := store.hung.Load()
		return !s.covered(x.Index, "Patient/p") && store.hung.Load() == before
	})
	store.silent.Store(false)
	s.eventually("the index is used again", func() bool { return x.Trusted(t.Context()) == nil })
}

func TestHealthCountsConsentsAndThoseNotUnderstoodAreListedUntilCorrected(t *testing.T) {
	s, store := newSite(t, sample.Options{}), consentstore.NewMemory()
	builder := &runner{Index: s.node(s.serve(false), Options{Store: store})}
	other := s.node(s.serve(false), Options{Store: store, MaxStaleness: time.Hour})
	for _, id := range []string{"a", "b", "c", "d"} {
		s.consent(id, "unheard-of", reference(id))
	}
	s.follow(builder)
	s.consent("a", "active", reference("a"))
	s.delete("Consent/b")
	s.follow(builder)
	if ids, total, err := other.NotUnderstood(t.Context(), 1); err != nil || total != 2 || !slices.Equal(ids, []string{"c"}) {
		t.Error(ids, total, err)
	}
	if h := other.Health(t.Context()); h.Mode != Indexed || !h.Known || h.Consents != 3 {
		t.Errorf("%+v", h)
	}
}

func TestTheFeedSeesAConsentDeletedASecondTime(t *testing.T) {
	s := newSite(t, sample.Options{})
	x := &runner{Index: s.node(s.serve(false), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Hour})}
	for range 2 {
		s.consent("c", "active", reference("p"))
		if s.follow(x); !s.covered(x.Index, "Patient/p") {
			t.Fatal("the Consent does not hold")
		}
		s.delete("Consent/c")
		if s.follow(x); s.covered(x.Index, "Patient/p") {
			t.Fatal("the deleted Consent holds")
		}
	}
}

func TestABuildGoesOnFromThePageThatFailed(t *testing.T) {
	s := newSite(t, sample.Options{})
	for i := range 501 {
		s.consent(fmt.Sprint("c", i), "inactive", reference("p"))
	}
	s.consent("last", "active", reference("p"))
	s.settle(time.Hour)
	var pages atomic.Int32
	x := s.node(failing(s.serve(false), func(r *http.Request) bool {
		return (r.URL.Path == "/fhir/Consent" || r.URL.Query().Has("_getpages")) && pages.Add(1) == 2
	}), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Millisecond})
	_, err := x.sweep(t.Context(), true)
	if count, _ := x.Store.Count(t.Context()); err != nil || count != 1 || pages.Load() != 3 {
		t.Fatal(count, pages.Load(), err)
	}
}

func TestDirectLookUpsGiveWayToAFeedThatStaysStale(t *testing.T) {
	s := newSite(t, sample.Options{})
	x := &runner{Index: s.node(s.serve(false), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Second})}
	s.follow(x)
	x.keepCopy(t.Context())
	s.eventually("the index is stale", func() bool { return x.Trusted(t.Context()) != nil })
	if s.covered(x.Index, "Patient/p"); x.DirectLookups() != 1 {
		t.Fatal("the first look-up did not ask the server")
	}
	earlier := time.Now().Add(-4 * time.Second)
	x.staleSince.Store(&earlier)
	var feed sync.WaitGroup
	feed.Go(func() {
		time.Sleep(50 * time.Millisecond)
		s.follow(x)
	})
	s.covered(x.Index, "Patient/p")
	if feed.Wait(); x.DirectLookups() != 1 {
		t.Error("a look-up competed with the feed")
	}
}

func TestAWriteIsAcknowledgedThoughTheFeedGivesItsTimeLessFinely(t *testing.T) {
	s := newSite(t, sample.Options{})
	s.now = s.now.Truncate(time.Second).Add(time.Second / 2)
	finer := strings.Replace(s.consent("c", "active", reference("p")).Raw(), ".501", ".501999", 1)
	if !strings.Contains(finer, ".501999") {
		t.Fatal(finer)
	}
	doc, err := scan.Parse([]byte(finer), 200)
	s.must(err)
	x := s.node(s.serve(false), Options{FeedOverlap: time.Nanosecond})
	_, err = x.awaitFeed(t.Context(), "Consent", []scan.Resource{doc.Root()})
	s.must(err)
}

func TestAcknowledgingCostsOneQueryOfTheFeedAndNoneForAnOldConsent(t *testing.T) {
	s := newSite(t, sample.Options{})
	var queries atomic.Int32
	x := &runner{Index: s.node(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/fhir/Consent/_history" || r.URL.Query().Has("_getpages") {
			queries.Add(1)
		}
		s.serve(false)(w, r)
	}), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Hour})}
	var written []scan.Resource
	for i := range 120 {
		written = append(written, s.consent(fmt.Sprint("c", i), "inactive", reference("p")))
	}
	for _, want := range []int32{1, 0} {
		s.follow(x)
		queries.Store(0)
		if s.must(x.Written(t.Context(), written...)); queries.Load() != want {
			t.Errorf("%d queries, want %d", queries.Load(), want)
		}
		s.settle(3 * time.Hour)
	}
}

// stuck is a Store that never finishes writing a Consent in force.
type stuck struct{ consentstore.Store }

func (s stuck) Put(ctx context.Context, records []consentstore.Record) error {
	if !slices.ContainsFunc(records, func(r consentstore.Record) bool { return r.Terms != "" }) {
		return s.Store.Put(ctx, records)
	}
	<-ctx.Done()
	return ctx.Err()
}

func TestALargeBuildThatIsStuckDoesNotHoldUpDirectLookUps(t *testing.T) {
	s := newSite(t, sample.Options{})
	for i := range largeSweep + 1 {
		s.consent(fmt.Sprint("c", i), "inactive", reference("p"))
	}
	s.consent("last", "active", reference("p"))
	s.settle(time.Hour)
	x := s.node(s.serve(false), Options{Store: stuck{consentstore.NewMemory()}})
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { x.Run(ctx) })
	defer running.Wait()
	defer stop()
	s.eventually("the node can decide", func() bool { return x.Ready(ctx) == nil })
	if x.Trusted(ctx) == nil || x.builtPages.Load() == 0 || !s.covered(x, "Patient/p") {
		t.Error("the build was not under way, or the Consent was missed")
	}
}
