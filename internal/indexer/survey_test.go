package indexer

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/sample"
)

// unfindable is a site where a Consent for Patient/linker would cover Patient/target by a
// link that no search finds, and a node there whose requests for one path fail on demand.
func unfindable(t *testing.T, path string) (*site, *Index, *atomic.Bool) {
	s, fails := newSite(t, sample.Options{NoIdentifierModifier: true}), new(atomic.Bool)
	s.target()
	s.linker()
	s.settle(time.Hour)
	server := failing(s.serve(false), func(r *http.Request) bool { return fails.Load() && strings.HasSuffix(r.URL.Path, path) })
	return s, s.cutOff(server, Options{MaxStaleness: time.Nanosecond}), fails
}

func TestAChangeThatAFailedPollSawIsStillFollowed(t *testing.T) {
	s, x, fails := unfindable(t, "/Patient/passing")
	s.optOut()
	s.put("Patient", "passing")
	s.delete("Patient/passing")
	fails.Store(true)
	s.undecided(x, "Patient/target", nil)
	fails.Store(false)
	if !s.covered(x, "Patient/target") {
		t.Error("the linked record is released")
	}
}

func TestALookUpThatBeganWithTheFormerCopyTakesNothingFromTheNext(t *testing.T) {
	s, x, _ := unfindable(t, "")
	former, err := x.recent(t.Context())
	s.must(err)
	s.must(x.readCopy(t.Context()))
	s.optOut()
	_, err = x.recent(t.Context())
	s.must(err)
	_ = x.survey(t.Context(), former, x.MaxStaleness) // that look-up starts again
	if !s.covered(x, "Patient/target") {
		t.Error("the linked record is released")
	}
}

func TestANodeThatCannotFollowAChangeSaysThatItIsUnable(t *testing.T) {
	s, x, fails := unfindable(t, "/Patient/linker")
	s.optOut()
	for _, mode := range []string{Unable, Direct} {
		fails.Store(mode == Unable)
		x.keepCopy(t.Context())
		if got, ready := x.Health(t.Context()).Mode, x.Ready(t.Context()); got != mode || (ready == nil) != (mode == Direct) {
			t.Errorf("got %s and %v, want %s", got, ready, mode)
		}
	}
}
