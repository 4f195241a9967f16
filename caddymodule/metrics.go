package caddymodule

import (
	"errors"

	"github.com/caddyserver/caddy/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/metrics"
)

// meter outlives a reload, though the registry does not.
var meter = metrics.New()

func (h *handler) addMetrics(ctx caddy.Context, p *gateway.Parts) error {
	p.Meter = meter
	memory, observing := p.Memory, 0.0
	if p.Observe {
		observing = 1
	}
	return register(ctx, append(meter.Collectors(),
		h.gauge("audit_backlog", "Audit events that wait for remote sinks.", func() float64 { return float64(h.trail.Backlog()) }),
		h.gauge("memory_held_bytes", "The part of memory_budget that requests hold.", func() float64 { return float64(memory.Held()) }),
		h.gauge("observe_mode", "1 while Consents are not enforced.", func() float64 { return observing }),
	)...)
}

// gauge is labelled by server, since one configuration can hold several gateways.
func (h *handler) gauge(name, help string, value func() float64) prometheus.Collector {
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Namespace: "consentgate", Name: name, Help: help, ConstLabels: prometheus.Labels{"server": h.Server},
	}, value)
}

// register passes over what another gateway of this configuration has registered.
func register(ctx caddy.Context, collectors ...prometheus.Collector) error {
	for _, collector := range collectors {
		err := ctx.GetMetricsRegistry().Register(collector)
		if _, twice := errors.AsType[prometheus.AlreadyRegisteredError](err); err != nil && !twice {
			return err
		}
	}
	return nil
}
