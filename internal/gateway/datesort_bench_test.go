package gateway_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
)

// observationPages are five pages of 1,000 generated Observations, with dates in no order.
func observationPages(b *testing.B) (pages [][]byte, size int) {
	var models []string
	for _, resource := range synthetic.Patients(1, 20) {
		if gjson.GetBytes(resource, "resourceType").Str == "Observation" {
			models = append(models, gjson.GetBytes(resource, "@ugly").Raw)
		}
	}
	for page := range 5 {
		var entries []string
		for i := page * 1000; i < (page+1)*1000; i++ {
			resource, _ := sjson.Set(models[i%len(models)], "id", fmt.Sprint("o", i))
			resource, err := sjson.Set(resource, "effectiveDateTime", time.Unix(int64(i*7919%5000)*86400, 0).UTC().Format(time.RFC3339))
			if err != nil {
				b.Fatal(err)
			}
			entries = append(entries, fmt.Sprintf(`{"fullUrl":"http://%s/fhir/Observation/o%d","resource":%s,"search":{"mode":"match"}}`, gatewaytest.ServerHost, i, resource))
			size += len(entries[len(entries)-1])
		}
		link := ""
		if page < 4 {
			link = fmt.Sprintf(`"link":[{"relation":"next","url":"Observation?page=%d"}],`, page+1)
		}
		pages = append(pages, fmt.Appendf(nil, `{"resourceType":"Bundle","type":"searchset",%s"entry":[%s]}`, link, strings.Join(entries, ",")))
	}
	return pages, size
}

// peakWriter takes the answer, and measures while the gateway still holds it.
type peakWriter struct {
	*httptest.ResponseRecorder
	measure func()
	first   string
}

func (w *peakWriter) Write(p []byte) (int, error) {
	w.measure()
	if w.first == "" { // a large answer comes in pieces
		w.first = strings.Clone(gjson.GetBytes(p, "entry.0.resource.effectiveDateTime").Str)
	}
	return len(p), nil
}

// BenchmarkDateSortMemory sorts 5,000 entries, with empty buffer pools. It reports
// the live heap at its highest, as the server answers and as the client is answered,
// and all that was allocated, each as a multiple of the entries' size.
func BenchmarkDateSortMemory(b *testing.B) {
	pages, size := observationPages(b)
	var peak uint64
	var stats runtime.MemStats
	measure := func() {}
	rest := sample.New(sample.Options{})
	g := gatewaytest.Start(b, gatewaytest.Options{
		Adjust: func(p *gateway.Parts) { p.Processing.SortLimit = 5000 },
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/fhir/Observation" {
				rest.ServeHTTP(w, r)
				return
			}
			page, _ := strconv.Atoi(r.FormValue("page"))
			w.Header().Set("Content-Length", strconv.Itoa(len(pages[page])))
			_, _ = w.Write(pages[page])
			measure()
		}),
	})
	req := httptest.NewRequest(http.MethodGet, "/fhir/Observation?_sort=date", nil)
	req.Header.Set("Authorization", "Bearer "+g.As("Reader").Token)
	g.Handler.ServeHTTP(httptest.NewRecorder(), req) // loads the tables that all requests share
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	measure = func() {
		runtime.GC()
		runtime.ReadMemStats(&stats)
		peak = max(peak, stats.HeapAlloc)
	}
	var live, allocated uint64
	for b.Loop() {
		runtime.GC() // pools are emptied by the second collection
		measure()
		start := stats
		peak = 0
		w := &peakWriter{ResponseRecorder: httptest.NewRecorder(), measure: measure}
		if g.Handler.ServeHTTP(w, req); w.first != "1970-01-01T00:00:00Z" {
			b.Fatalf("got %d, and first %q", w.Code, w.first)
		}
		live, allocated = max(live, peak-start.HeapAlloc), max(allocated, stats.TotalAlloc-start.TotalAlloc)
	}
	b.ReportMetric(float64(size)/1e6, "MB-of-entries")
	b.ReportMetric(float64(live)/float64(size), "live/size")
	b.ReportMetric(float64(allocated)/float64(size), "allocated/size")
}
