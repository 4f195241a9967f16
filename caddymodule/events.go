package caddymodule

import (
	"cmp"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/consentgate/consentgate/internal/events"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/spool"
)

// publishEvents has one sink: Redis, Webhook or EventHub.
type publishEvents struct {
	// Redis is the URL of the Redis that holds Stream.
	Redis string `json:"redis,omitempty"`
	// Stream is the stream's key. Default: consentgate:events.
	Stream string `json:"stream,omitempty"`
	// MaxLength trims the stream to about this many events. Default: no trimming.
	MaxLength int `json:"max_length,omitempty"`

	// Webhook is a URL that gets a POST for each event, with Headers.
	Webhook string            `json:"webhook,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`

	// EventHub is a connection string.
	EventHub string `json:"event_hub,omitempty"`
	// Hub is the hub's name. Default: the connection string's EntityPath.
	Hub string `json:"hub,omitempty"`

	// Spool is the folder in which events wait. Default: one for the sink, in Caddy's data folder.
	Spool string `json:"spool,omitempty"`
	// MaxBacklog is how many may wait before writes are refused. Default: 1,000,000.
	MaxBacklog int `json:"max_backlog,omitempty"`

	publisher *events.Publisher
}

func (*publishEvents) CaddyModule() caddy.ModuleInfo {
	return processorInfo[publishEvents]("publish_events")
}

func (m *publishEvents) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	// A second sink would replace the first in silence.
	sink := func(to *string) parser {
		return func(d *caddyfile.Dispenser) error {
			if m.Redis+m.Webhook+m.EventHub != "" {
				return d.Err("publish_events takes one sink; repeat the processor for another")
			}
			return word(to)(d)
		}
	}
	d.Next()
	return block(grammar{
		"redis": sink(&m.Redis), "stream": word(&m.Stream), "max_length": count(&m.MaxLength),
		"webhook": sink(&m.Webhook), "header": pair(&m.Headers),
		"event_hub": sink(&m.EventHub), "hub": word(&m.Hub),
		"spool": word(&m.Spool), "max_backlog": count(&m.MaxBacklog),
	})(d)
}

func (m *publishEvents) sink() (*events.Sink, error) {
	given := slices.DeleteFunc([]string{m.Redis, m.Webhook, m.EventHub}, func(address string) bool { return address == "" })
	switch {
	case len(given) != 1:
		return nil, errors.New("it takes one of redis, webhook and event_hub")
	case m.Redis == "" && (m.Stream != "" || m.MaxLength != 0), m.Webhook == "" && m.Headers != nil, m.EventHub == "" && m.Hub != "":
		return nil, errors.New("stream and max_length go with redis, header with webhook, and hub with event_hub")
	case m.MaxLength < 0 || m.MaxBacklog < 0:
		return nil, errors.New("max_length and max_backlog must be more than zero")
	}
	address, err := secret(given[0])
	if err != nil {
		return nil, err
	}
	if m.Redis != "" {
		return events.Stream(address, cmp.Or(m.Stream, "consentgate:events"), m.MaxLength)
	}
	client := outboundClient(time.Minute)
	if m.EventHub != "" {
		return events.EventHub(client, address, m.Hub)
	}
	header, err := secretHeaders(m.Headers)
	if err != nil {
		return nil, err
	}
	return events.Webhook(client, address, header)
}

func (m *publishEvents) attach(ctx caddy.Context, h *handler, p *gateway.Parts) error {
	sink, err := m.sink()
	if err != nil {
		return err
	}
	dir, err := filepath.Abs(cmp.Or(m.Spool, filepath.Join(eventSpools(), sink.Name)))
	if err != nil {
		return err
	}
	if slices.Contains(h.eventSpools, dir) {
		return errors.New("another publish_events has the same sink or spool")
	}
	if m.publisher, err = events.Open(sink, dir, cmp.Or(m.MaxBacklog, 1_000_000), p.Log); err != nil {
		return err
	}
	m.publisher.Watch(p.Server)
	p.Processing.RequestSteps = append(p.Processing.RequestSteps, m.publisher)
	h.jobs, h.eventSpools = append(h.jobs, m.publisher.Run), append(h.eventSpools, dir)

	return register(ctx, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "consentgate_events_backlog", Help: "Events that wait for a sink of publish_events.", ConstLabels: prometheus.Labels{"sink": sink.Name},
	}, func() float64 { return float64(m.publisher.Backlog()) }))
}

func (m *publishEvents) Cleanup() error {
	if m.publisher == nil {
		return nil
	}
	return m.publisher.Close()
}

func eventSpools() string { return filepath.Join(caddy.AppDataDir(), appName, "event-spool") }

// reportOtherEventSpools points at events for a sink that has changed. They are
// left alone, since they may be another gateway's.
func (s *processorSettings) reportOtherEventSpools(log *slog.Logger) {
	entries, _ := os.ReadDir(eventSpools())
	for _, entry := range entries {
		if dir, _ := filepath.Abs(filepath.Join(eventSpools(), entry.Name())); !slices.Contains(s.eventSpools, dir) && spool.Waiting(dir) {
			log.Warn("events wait for a sink that this configuration does not have; name the folder in a spool setting to send them", "spool", dir)
		}
	}
}
