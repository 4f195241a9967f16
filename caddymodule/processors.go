package caddymodule

import (
	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/internal/gateway"
)

type processorSettings struct{}

func (s *settings) processorGrammar() grammar { return grammar{} }

func (h *handler) addProcessors(_ caddy.Context, _ *gateway.Parts, _ string) error { return nil }
