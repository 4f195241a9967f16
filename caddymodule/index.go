package caddymodule

import (
	"cmp"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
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
		"fail_open_for_treatment": flag(&s.FailOpenForTreatment),
	}
}

func (h *handler) addIndex(p *gateway.Parts, bases fhir.Bases) (err error) {
	eidSystem := cmp.Or(h.EIDSystem, optout.DefaultEIDSystem)
	if p.Store, err = h.openStore(bases[0] + " " + eidSystem); err != nil {
		return h.wrong("redis", err)
	}
	p.Index = indexer.New(indexer.Options{
		Server: p.Server, Store: p.Store, Bases: bases, EIDSystem: eidSystem, Log: p.Log,
		MaxStaleness: time.Duration(h.MaxStaleness), FeedOverlap: time.Duration(h.FeedOverlap), SweepInterval: time.Duration(h.SweepInterval),
	})
	h.jobs = append(h.jobs, p.Index.Run)
	return nil
}
