package policy

import (
	"context"

	"github.com/consentgate/consentgate/internal/caller"
)

var treatsRule = builtIn("data.consentgate.purposes.treats")

// Treats reports whether all of a caller's purposes fall under treatment.
func (e *Engine) Treats(ctx context.Context, c *caller.Caller) (treats bool, err error) {
	err = e.ask(ctx, treatsRule, &treats, c)
	return treats, err
}
