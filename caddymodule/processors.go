package caddymodule

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/processor"
)

type processorSettings struct {
	// Processors run in this order.
	Processors []json.RawMessage `json:"processors,omitempty" caddy:"namespace=http.handlers.fhir_consent.processors inline_key=processor"`

	eventSpools []string
}

// builtIn is a processor that needs more of the gateway than the public interface gives.
type builtIn interface {
	attach(ctx caddy.Context, h *handler, p *gateway.Parts) error
}

func (s *settings) processorGrammar() grammar { return grammar{"processor": s.parseProcessor} }

func (s *settings) parseProcessor(d *caddyfile.Dispenser) error {
	s.mark(processorLine(len(s.Processors)), d)
	var names []string
	for _, info := range caddy.GetModules(processor.Namespace) {
		names = append(names, info.ID.Name())
	}
	if !d.NextArg() {
		return d.Errf("processor takes one of %s", strings.Join(names, ", "))
	}
	name := d.Val()
	info, err := caddy.GetModule(processor.Namespace + "." + name)
	if err != nil {
		return d.Errf("this binary has no processor %q, only %s", name, strings.Join(names, ", "))
	}
	module, segment := info.New(), d.NewFromNextSegment()
	if reader, ok := module.(caddyfile.Unmarshaler); ok {
		if err := reader.UnmarshalCaddyfile(segment); err != nil {
			return err
		}
	}
	// What a processor left unread would be ignored in silence. One that has read nothing is still before its name.
	if segment.Val() == "" {
		segment.Next()
	}
	if segment.Next() {
		return segment.Errf("processor %s does not take what is given here", name)
	}
	s.Processors = append(s.Processors, caddyconfig.JSONModuleObject(module, "processor", name, nil))
	return nil
}

func processorLine(i int) string { return fmt.Sprint("processor ", i+1) }

func (h *handler) addProcessors(ctx caddy.Context, p *gateway.Parts) error {
	for i, raw := range h.Processors {
		if err := h.addProcessor(ctx, p, raw); err != nil {
			return h.wrong(processorLine(i), fmt.Errorf("%s: %w", gjson.GetBytes(raw, "processor").Str, err))
		}
	}
	h.reportOtherEventSpools(p.Log)
	return nil
}

// addProcessor loads one at a time, so that an error can name its line.
func (h *handler) addProcessor(ctx caddy.Context, p *gateway.Parts, raw json.RawMessage) error {
	loaded, err := ctx.LoadModule(&processorSettings{Processors: []json.RawMessage{raw}}, "Processors")
	if err != nil {
		return err
	}
	module := loaded.([]any)[0]
	if own, ok := module.(builtIn); ok {
		return own.attach(ctx, h, p)
	}
	before, isBefore := module.(processor.RequestStep)
	if isBefore {
		p.Processing.RequestSteps = append(p.Processing.RequestSteps, before)
	}
	if after, ok := module.(processor.ResponseStep); ok {
		p.Processing.ResponseSteps = append(p.Processing.ResponseSteps, after)
	} else if !isBefore {
		return fmt.Errorf("%T is neither a processor.RequestStep nor a processor.ResponseStep", module)
	}
	return nil
}
