package policy

import (
	"context"

	"github.com/consentgate/consentgate/internal/actors"
	"github.com/consentgate/consentgate/internal/caller"
)

var (
	exemptRule      = builtIn("data.consentgate.participant.exempt")
	participantRule = builtIn("data.consentgate.participant.patients", "participation")
)

// Exempt reports whether the participant filter leaves a caller alone.
func (e *Engine) Exempt(ctx context.Context, c *caller.Caller) (exempt bool, err error) {
	err = e.ask(ctx, exemptRule, &exempt, c)
	return exempt, err
}

// Participates returns the Patients, of those in ties, whose data the participant filter lets a caller see.
func (e *Engine) Participates(ctx context.Context, c *caller.Caller, ties []actors.Ties) (patients []string, err error) {
	if len(ties) > 0 {
		err = e.ask(ctx, participantRule, &patients, c, ties)
	}
	return patients, err
}
