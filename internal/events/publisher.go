package events

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/spool"
	"github.com/consentgate/consentgate/internal/upstream"
	"github.com/consentgate/consentgate/processor"
)

const (
	// pause lets events gather into a batch.
	pause = 50 * time.Millisecond
	// poll finds what other configurations have put in the spool.
	poll       = time.Second
	maxBackoff = 15 * time.Second
	// unlimited is the spool's own limit. The event of a stored write must always go
	// in, so the limit is kept by refusing further writes instead.
	unlimited = 1 << 60
)

// Publisher puts events in a spool before their write is acknowledged, and feeds a Sink from there.
type Publisher struct {
	sink       *Sink
	queue      *spool.Queue
	log        *slog.Logger
	maxBacklog int64
	waiting    atomic.Int64 // about the spool's length
	wake       chan struct{}

	mu        sync.Mutex
	unspooled []byte // events that the disk has not taken
}

// Open opens the spool in dir. It contacts nothing.
func Open(sink *Sink, dir string, maxBacklog int, log *slog.Logger) (*Publisher, error) {
	log = log.With("event_sink", sink.Name, "spool", dir)
	queue, err := spool.Open(spool.Options{Dir: dir, Limit: unlimited, Durable: true, Log: log})
	if err != nil {
		return nil, err
	}
	return &Publisher{sink: sink, queue: queue, log: log, maxBacklog: int64(maxBacklog), wake: make(chan struct{}, 1)}, nil
}

// Watch has the Publisher see every write to a server.
func (p *Publisher) Watch(server *upstream.Server) {
	type sender = func(context.Context, upstream.Request) (*upstream.Response, error)
	inner := server.Around
	server.Around = func(ctx context.Context, req upstream.Request, send sender) (*upstream.Response, error) {
		writes, bundled, err := writesOf(ctx, server, req)
		if err != nil {
			return nil, err
		}
		var res *upstream.Response
		if inner == nil {
			res, err = send(ctx, req)
		} else {
			res, err = inner(ctx, req, send)
		}
		if err == nil && res.OK() {
			p.publish(writes, resultsOf(res, bundled), cmp.Or(req.Header.Get("X-MS-AZUREFHIR-AUDIT-SOURCE"), "consentgate"))
		}
		return res, err
	}
}

func (p *Publisher) publish(writes []write, results []result, source string) {
	var lines bytes.Buffer
	encoder, now := json.NewEncoder(&lines), time.Now()
	for i, w := range writes[:min(len(writes), len(results))] {
		for _, e := range w.events(results[i], source, now) {
			_ = encoder.Encode(e) // strings always encode
			p.waiting.Add(1)
		}
	}
	if lines.Len() == 0 {
		return
	}
	if err := p.queue.Append(lines.Bytes()); err != nil {
		p.log.Error("events cannot be spooled; they wait in memory, and writes are refused", "error", err)
		p.mu.Lock()
		p.unspooled = append(p.unspooled, lines.Bytes()...)
		p.mu.Unlock()
	}
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// respool tries the disk again, and says how many events it still has not taken.
func (p *Publisher) respool() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.unspooled) > 0 && p.queue.Append(p.unspooled) == nil {
		p.unspooled = nil
	}
	return bytes.Count(p.unspooled, []byte("\n"))
}

// ProcessRequest refuses writes while their events cannot be kept. A patient's Consent never waits for a sink.
func (p *Publisher) ProcessRequest(_ context.Context, req *processor.Request) (*processor.Response, error) {
	switch req.Interaction {
	case "create", "update", "patch", "delete":
		if req.Type != "Consent" && (p.waiting.Load() >= p.maxBacklog || p.respool() > 0) {
			return nil, fhir.Unavailable("events-backlog", "The gateway cannot keep more events for its sink, so the resource was not written.")
		}
	}
	return nil, nil
}

// Backlog is the number of events that the sink has not taken. It reads the disk.
func (p *Publisher) Backlog() int64 {
	unspooled := p.respool()
	n, err := p.queue.Len()
	if err != nil {
		p.log.Warn("the event backlog could not be counted in full", "error", err)
	}
	return n + int64(unspooled)
}

// Run feeds the sink until ctx ends. What is left stays in the spool for the next Run.
func (p *Publisher) Run(ctx context.Context) {
	failing, backoff := false, pause
	for {
		p.respool()
		err := p.queue.Drain(ctx, p.sink.batch, func(ctx context.Context, records [][]byte) (spool.Undelivered, error) {
			left, err := p.sink.deliver(ctx, records)
			if err == nil {
				p.waiting.Add(-int64(len(records)))
			}
			return left, err
		})
		p.waiting.Store(p.Backlog())
		wait, wake := poll, p.wake
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, spool.ErrBusy):
		case err != nil:
			if !failing {
				p.log.Error("the event sink is not taking events; they wait in the spool", "error", err)
			}
			failing, backoff = true, min(2*backoff, maxBackoff)
			wait, wake = backoff, nil
		case failing:
			p.log.Info("the event sink has caught up")
			failing, backoff = false, pause
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		case <-wake:
			time.Sleep(pause)
		}
	}
}

// Close is for after Run has returned. Writes that are still under way get their events spooled.
func (p *Publisher) Close() error {
	if lost := p.respool(); lost > 0 {
		p.log.Error("events are lost, since the spool could not be written", "count", lost)
	}
	return errors.Join(p.queue.Close(), p.sink.close())
}
