// Package metrics counts what the gateway decides, for Prometheus. Labels are
// stable ids, and never a patient, a caller or a path.
package metrics

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/consentgate/consentgate/internal/audit"
)

// Meter holds the counts. A nil Meter counts nothing.
type Meter struct {
	decisions, withheld, waived, refusals *prometheus.CounterVec
	released, breakGlass                  prometheus.Counter
	added                                 prometheus.Histogram
}

// New returns a Meter at zero.
func New() *Meter {
	options := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "consentgate", Name: name, Help: help}
	}
	vector := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(options(name, help), labels)
	}
	return &Meter{
		decisions:  vector("decisions_total", "Patients decided on, once for each request.", "outcome", "reason"),
		withheld:   vector("entries_withheld_total", "Resources withheld, once for each of their patients.", "reason"),
		waived:     vector("entries_waived_total", "Resources released only through observe mode or fail_open.", "waiver", "reason"),
		refusals:   vector("refusals_total", "Requests answered with an error.", "status", "reason"),
		released:   prometheus.NewCounter(options("entries_released_total", "Resources released or written, once for each of their patients.")),
		breakGlass: prometheus.NewCounter(options("break_glass_total", "Releases of a patient's data to a caller who declared break-glass.")),
		added: prometheus.NewHistogram(prometheus.HistogramOpts{
			Namespace: "consentgate", Name: "added_latency_seconds", Buckets: prometheus.ExponentialBuckets(0.000125, 2, 17),
			Help: "Time until an answer is ready to send, less the time that the FHIR server took for it.",
		}),
	}
}

// Collectors are what a registry needs.
func (m *Meter) Collectors() []prometheus.Collector {
	return []prometheus.Collector{m.decisions, m.withheld, m.waived, m.refusals, m.released, m.breakGlass, m.added}
}

// Recorded counts an Access that is on record.
func (m *Meter) Recorded(a *audit.Access) {
	if m == nil {
		return
	}
	// A page has many patients and few kinds of decision.
	type kind struct{ outcome, reason string }
	decisions, released := map[kind]float64{}, 0
	for i := range a.Patients {
		p := &a.Patients[i]
		released += len(p.Released)
		outcome := "released"
		if len(p.Waived) > 0 {
			outcome = "waived"
			m.waived.WithLabelValues(p.Waiver, p.Reason).Add(float64(len(p.Waived)))
		}
		if len(p.Withheld) > 0 && p.Reason != "" { // a refused write has none
			if outcome = "withheld"; len(p.Released) > 0 {
				outcome = "partly-withheld"
			}
			m.withheld.WithLabelValues(p.Reason).Add(float64(len(p.Withheld)))
		}
		if p.Key != "" && p.Reason != "" && len(p.Released)+len(p.Withheld) > 0 {
			decisions[kind{outcome, p.Reason}]++
		}
		if p.BreakGlass && len(p.Released) > 0 {
			m.breakGlass.Inc()
		}
	}
	m.released.Add(float64(released))
	for k, n := range decisions {
		m.decisions.WithLabelValues(k.outcome, k.reason).Add(n)
	}
}

// Refused counts an error that a client got.
func (m *Meter) Refused(status int, reason string) {
	if m != nil {
		m.refusals.WithLabelValues(strconv.Itoa(status), reason).Inc()
	}
}

// Added counts the time that the gateway added to a request.
func (m *Meter) Added(d time.Duration) {
	if m != nil {
		m.added.Observe(max(d, 0).Seconds())
	}
}
