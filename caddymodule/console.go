package caddymodule

import (
	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/internal/gateway"
)

type consoleSettings struct{}

func (s *settings) consoleGrammar() grammar { return grammar{} }

func (h *handler) addConsole(_ caddy.Context, _ *gateway.Parts, _ string) error { return nil }
