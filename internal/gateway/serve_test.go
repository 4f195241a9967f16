package gateway_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

type logBuffer struct {
	sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.Lock()
	defer l.Unlock()
	return l.text.String()
}

func TestARequestIDJoinsTheErrorTheLogTheAuditAndTheServer(t *testing.T) {
	var log logBuffer
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) {
		o.Index.Log = slog.New(slog.NewJSONHandler(&log, nil))
	})
	seen := map[string]bool{}
	for given, kept := range map[string]bool{"": false, "two words": false, strings.Repeat("x", 201): false, "ticket-4711": true} {
		var res *gatewaytest.Response
		sent := s.sent(func() { res = s.reader.Get("Observation/hidden", "X-Request-Id", given).Want(403) })
		id, events := res.Header.Get("X-Request-Id"), s.Events()
		if id == "" || seen[id] || (id == given) != kept {
			t.Fatalf("%q became %q", given, id)
		}
		seen[id] = true
		for place, text := range map[string]string{"error": res.Body, "log": log.String(), "audit": events[len(events)-1].Raw, "server": sent[0].Header.Get("X-Request-Id")} {
			if !strings.Contains(text, id) {
				t.Errorf("the %s lacks %s: %s", place, id, text)
			}
		}
	}
}

func TestMetricsCountDecisionsByReason(t *testing.T) {
	s := newSite(t)
	s.direct.Put(observation("hidden-too", "out"))
	s.reader.Get("Observation").Want(200)
	s.reader.Get("Observation/hidden").Want(403)
	equal(t, s.Metric("decisions_total", "withheld", "consent-deny"), 2)
	equal(t, s.Metric("decisions_total", "released"), 1)
	equal(t, s.Metric("entries_withheld_total", "consent-deny"), 3)
	equal(t, s.Metric("entries_released_total"), 1)
	equal(t, s.Metric("refusals_total", "403", "withheld"), 1)
}

func TestPastTheMemoryBudgetRequestsGet503UntilThereIsRoom(t *testing.T) {
	budget := buffer.NewBudget(1 << 20)
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) {
		o.Adjust = func(p *gateway.Parts) { p.Memory = budget }
	})
	large := observation("large", "in", `"valueString":"`+strings.Repeat("x", 2<<20)+`"`)
	s.direct.Put(large)
	s.reader.Get("Observation/large").Want(200) // alone, it may pass the budget

	other := &buffer.Share{Budget: budget}
	other.Overdraw(1 << 19)
	s.reader.Get("Observation/open").Want(200)
	if res := s.reader.Get("Observation/large").Refused(503, "memory-busy"); res.Header.Get("Retry-After") == "" {
		t.Error("no Retry-After")
	}
	sent := s.sent(func() { s.writer.Do(http.MethodPut, "Observation/large", large).Refused(503, "memory-busy") })
	equal(t, len(sent), 0)
	s.canned("$validate", 200, large)
	s.writer.Do(http.MethodPost, "Observation/$validate", observation("small", "in")).Refused(503, "memory-busy")
	// A write that has been made is never answered with an error for lack of memory.
	s.canned("Observation", 201, large)
	s.writer.Do(http.MethodPost, "Observation", observation("small", "in")).Want(201)

	other.Close()
	s.reader.Get("Observation/large").Want(200)
	gatewaytest.Eventually(t, "all memory is given back", func() bool { return budget.Held() == 0 })
}

func TestALargePageIsTheSameInEveryForm(t *testing.T) {
	s := newSite(t)
	filler := `"valueString":"` + strings.Repeat("x", 20_000) + ` http://` + gatewaytest.ServerHost + `/fhir/Device/1"`
	want := keys("Observation/open")
	for i := range 60 {
		s.direct.Put(observation(fmt.Sprint("in", i), "in", filler), observation(fmt.Sprint("out", i), "out", filler))
		want = append(want, fmt.Sprint("Observation/in", i))
	}
	const query = "Observation?_count=100"
	inPieces := s.reader.Get(query).Want(200).Lacks(secret, gatewaytest.ServerHost)
	equal(t, len(inPieces.Keys()), len(want))
	batch := s.reader.Do(http.MethodPost, "", bundle("batch", entry("GET", query, ""))).Want(200)
	equal(t, batch.Get("entry.0.resource.entry").Raw == inPieces.Get("entry").Raw, true)
	equal(t, s.reader.Get(query+"&_pretty=true").Want(200).Keys(), inPieces.Keys())
	equal(t, strings.Count(s.reader.Get(query+"&_format=xml").Want(200).Lacks(secret).Body, "<entry>"), len(want))
}
