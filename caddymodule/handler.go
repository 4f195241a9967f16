package caddymodule

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/optout"
)

func init() {
	caddy.RegisterModule(new(handler))
	caddy.RegisterModule(new(app))
}

type handler struct {
	settings

	gateway  *gateway.Gateway
	parts    gateway.Parts
	starts   []func(context.Context) error // run before the jobs; an error stops the configuration
	jobs     []func(context.Context)       // run from the configuration's start to its stop
	people   *optout.Service
	trail    *audit.Trail
	storeKey *storeKey
	handover *handover
	active   atomic.Int64 // requests
}

func (*handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + directive, New: func() caddy.Module { return new(handler) }}
}

// Provision contacts nothing, since `validate` runs it too.
func (h *handler) Provision(ctx caddy.Context) error {
	if err := h.check(); err != nil {
		return err
	}
	if err := h.build(ctx); err != nil {
		return err
	}
	running, err := ctx.App(appName)
	if err != nil {
		return err
	}
	running.(*app).starts = append(running.(*app).starts, h.starts...)
	h.handover = newHandover(running.(*app))
	running.(*app).jobs = append(running.(*app).jobs, h.jobs...)
	return nil
}

// ServeHTTP never calls next, so nothing behind the gateway can answer past it.
// It returns no error either: Caddy would log the URL, which holds patient data.
func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	h.active.Add(1)
	defer h.active.Add(-1)
	h.gateway.ServeHTTP(w, r)
	h.handover.await()
	return nil
}

// Cleanup runs while this configuration's last requests are still being served.
func (h *handler) Cleanup() error {
	h.handover.finish()
	if key := h.storeKey; key != nil {
		go func() {
			for time.Sleep(time.Second); h.active.Load() > 0; {
				time.Sleep(time.Second)
			}
			_, _ = stores.Delete(*key) // nobody is left to tell of a failed close
		}()
	}
	var err error
	if h.gateway != nil {
		err = h.gateway.Flush(context.Background())
	}
	// A configuration that failed half way has a Trail too. A closed one still records, for those last requests.
	if h.trail != nil {
		err = errors.Join(err, h.trail.Close())
	}
	return err
}

const appName = "consentgate"

// app runs the handlers' jobs. Handlers are never told that their configuration has
// started, and apps are. It has no settings.
type app struct {
	starts  []func(context.Context) error
	jobs    []func(context.Context)
	stop    context.CancelFunc
	running sync.WaitGroup
}

func (*app) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(app) }}
}

func (a *app) Start() error {
	headroom()
	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	for _, start := range a.starts {
		if err := start(ctx); err != nil {
			stop()
			return err
		}
	}
	for _, job := range a.jobs {
		a.running.Go(func() { job(ctx) })
	}
	lastStart.Store(&started{a, time.Now()})
	return nil
}

func (a *app) Stop() error {
	a.stop()
	a.running.Wait()
	return nil
}
