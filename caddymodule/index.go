package caddymodule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/seal"
)

// indexSettings say how the index follows the FHIR server.
type indexSettings struct {
	// MaxStaleness is how soon a change made on the server holds. Default: 5s.
	MaxStaleness caddy.Duration `json:"max_staleness,omitempty"`
	// FeedOverlap is how late a change may show up on the server. Default: 1m.
	FeedOverlap caddy.Duration `json:"feed_overlap,omitempty"`
	// SweepInterval is the time between readings of all Consents. Default: 15m.
	SweepInterval caddy.Duration `json:"sweep_interval,omitempty"`
	// EIDSystem is the identifier system of enterprise ids. Default: CRISP's.
	EIDSystem string `json:"eid_system,omitempty"`
	// DirectLookups is how many look-ups may ask the FHIR server at a time while
	// the index cannot be trusted. Default: 8.
	DirectLookups int `json:"direct_lookups,omitempty"`
	// DirectCopySize is how many Consents by identifier each node keeps for
	// those look-ups. It remembers the keys of about twelve times as many Consents
	// of any kind. Default: 100,000.
	DirectCopySize int `json:"direct_copy_size,omitempty"`
	// NoDirectLookups gives 503 whenever the index cannot be trusted.
	NoDirectLookups bool `json:"no_direct_lookups,omitempty"`
	// LinkSecret seals paging and export links in place of a key kept in Redis.
	LinkSecret string `json:"link_secret,omitempty"`
	// FailOpenForTreatment releases data to callers who declare treatment while the
	// gateway cannot find out what the Consents say. Each such release is audited.
	FailOpenForTreatment bool `json:"fail_open_for_treatment,omitempty"`
}

func (s *settings) indexGrammar() grammar {
	return grammar{
		"max_staleness":           duration(&s.MaxStaleness),
		"feed_overlap":            duration(&s.FeedOverlap),
		"sweep_interval":          duration(&s.SweepInterval),
		"eid_system":              word(&s.EIDSystem),
		"direct_lookups":          count(&s.DirectLookups),
		"direct_copy_size":        count(&s.DirectCopySize),
		"no_direct_lookups":       flag(&s.NoDirectLookups),
		"link_secret":             word(&s.LinkSecret),
		"fail_open_for_treatment": flag(&s.FailOpenForTreatment),
	}
}

// A node is what one configuration has learnt, and its successor would have to
// do without if Redis were down at the reload.
type node struct {
	index  *indexer.Index
	sealer *seal.Sealer
}

// nodes has the running node of each Store.
var nodes sync.Map

const minLinkSecret = 32

func (h *handler) addIndex(ctx caddy.Context, p *gateway.Parts, bases fhir.Bases) error {
	eidSystem := cmp.Or(h.EIDSystem, optout.DefaultEIDSystem)
	store, err := h.openStore(bases[0] + " " + eidSystem)
	if err != nil {
		return h.wrong("redis", err)
	}
	if h.DirectLookups < 0 || h.DirectCopySize < 0 {
		return errors.New("direct_lookups and direct_copy_size cannot be negative")
	}
	n := &node{}
	if running, ok := nodes.Load(store); ok {
		*n = *running.(*node)
	}
	n.index = indexer.New(indexer.Options{
		Server: p.Server, Store: store, Bases: bases, EIDSystem: eidSystem, Log: p.Log, Previous: n.index,
		MaxStaleness: time.Duration(h.MaxStaleness), FeedOverlap: time.Duration(h.FeedOverlap), SweepInterval: time.Duration(h.SweepInterval),
		NoDirect: h.NoDirectLookups, DirectConcurrency: h.DirectLookups, CopySize: h.DirectCopySize,
	})
	// The Index's Store does not keep its users waiting while Redis is silent.
	p.Index, p.Store = n.index, n.index.Store
	if n.sealer == nil {
		n.sealer = seal.New(p.Store)
	}
	if p.Sealer = n.sealer; h.LinkSecret != "" {
		key, err := secret(h.LinkSecret)
		if err == nil && len(key) < minLinkSecret {
			err = fmt.Errorf("it must have at least %d characters", minLinkSecret)
		}
		if err != nil {
			return h.wrong("link_secret", err)
		}
		p.Sealer = seal.WithSecret(p.Store, key)
	}
	h.jobs = append(h.jobs, p.Index.Run, p.Sealer.Run, func(ctx context.Context) {
		nodes.Store(store, n)
		<-ctx.Done()
		nodes.CompareAndDelete(store, n)
	})
	return h.addIndexMetrics(ctx, p)
}

// addIndexMetrics labels by server, since a configuration may have several gateways.
func (h *handler) addIndexMetrics(ctx caddy.Context, p *gateway.Parts) error {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("consentgate_"+name, help, labels, prometheus.Labels{"server": h.Server})
	}
	return register(ctx, &indexMetrics{
		index:    p.Index,
		consents: describe("index_consents", "Consents in force in the index."),
		age:      describe("index_age_seconds", "Time since the index was last known to be current."),
		mode:     describe("index_mode", "1 for the way in which this node finds out what the Consents say.", "mode"),
		direct:   describe("direct_lookups_total", "Look-ups put to the FHIR server because the index could not be trusted."),
	})
}

type indexMetrics struct {
	index                       *indexer.Index
	consents, age, mode, direct *prometheus.Desc
}

func (m *indexMetrics) Describe(to chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{m.consents, m.age, m.mode, m.direct} {
		to <- desc
	}
}

func (m *indexMetrics) Collect(to chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	health := m.index.Health(ctx)
	if health.Known {
		to <- prometheus.MustNewConstMetric(m.consents, prometheus.GaugeValue, float64(health.Consents))
		to <- prometheus.MustNewConstMetric(m.age, prometheus.GaugeValue, health.Age.Seconds())
	}
	for _, mode := range []string{indexer.Indexed, indexer.Direct, indexer.Unable} {
		value := 0.0
		if mode == health.Mode {
			value = 1
		}
		to <- prometheus.MustNewConstMetric(m.mode, prometheus.GaugeValue, value, mode)
	}
	to <- prometheus.MustNewConstMetric(m.direct, prometheus.CounterValue, float64(m.index.DirectLookups()))
}
