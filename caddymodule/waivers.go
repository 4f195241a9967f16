package caddymodule

import (
	"context"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/internal/gateway"
)

// addWaivers turns on the settings that release without a patient's say.
func (h *handler) addWaivers(_ caddy.Context, p *gateway.Parts) error {
	p.Enforcer.Observe, p.Enforcer.FailOpen = h.Observe, h.FailOpenForTreatment
	if log := p.Log; h.Observe {
		h.jobs = append(h.jobs, func(ctx context.Context) {
			for again := time.Tick(5 * time.Minute); ; {
				log.Warn(gateway.Observing)
				select {
				case <-again:
				case <-ctx.Done():
					return
				}
			}
		})
	}
	return nil
}
