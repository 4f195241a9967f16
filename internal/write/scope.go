package write

import (
	"cmp"
	"context"
	"slices"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/smart"
)

// confined reports whether only a patient/ scope allows the write.
func (wr *writing) confined(c *change) bool {
	return wr.Caller.Scopes != nil && wr.Caller.Scopes.Reach(c.Type, smart.Needs(c.Request)) != smart.Everyone
}

// checkScopes is for what a write does beside changing its resource. The gateway
// has admitted it for its own type and interaction.
func (wr *writing) checkScopes(_ context.Context, c *change) error {
	var cascade, provenance error
	if c.cascade {
		cascade = wr.Caller.Scopes.Require(smart.AllTypes, smart.Delete)
	}
	if c.Header["X-Provenance"] != nil {
		provenance = wr.Caller.Scopes.Require("Provenance", smart.Create)
	}
	return cmp.Or(cascade, provenance)
}

// mayRead reports whether the caller's roles and scopes would let them read a resource.
func (wr *writing) mayRead(ctx context.Context, r scan.Resource, patients []string) bool {
	inScope, _ := wr.Judge.InScope(ctx, r, patients, smart.Read) // in doubt, they may not
	return inScope && (wr.Caller.Has(caller.Reader) || r.Type() == "Consent")
}

// nextStates are what a write would store. It reports false if that cannot be
// worked out. Labels and tags aside, a delete and an operation store nothing.
func (wr *writing) nextStates(c *change) (states []scan.Resource, known bool, err error) {
	switch {
	case c.Kind == interaction.Delete || c.Kind == interaction.Operation:
		return nil, true, nil
	case c.Kind != interaction.Patch && c.Resource.Exists():
		return []scan.Resource{c.Resource}, true, nil
	case c.Kind != interaction.Patch:
		binary, err := wr.bareBinary(c)
		return []scan.Resource{binary}, true, err
	case c.Resource.Exists():
		return nil, false, nil
	}
	for _, old := range c.targets {
		next, err := wr.patched(c, old)
		if err := cmp.Or(err, pin(c, old)); err != nil {
			return nil, false, err
		}
		states = append(states, next)
	}
	return states, true, nil
}

func otherPatient() error {
	return fhir.Forbidden("scope-patient", "A patient/ scope writes only what is its patient's alone, before and after, and leaves that Patient's identifiers and links as they are.")
}

// checkPatientScope confines a write to the token's patient. It comes before
// anything else looks at the targets, so that no answer depends on another's data.
func (wr *writing) checkPatientScope(ctx context.Context, c *change) error {
	if !wr.confined(c) {
		return nil
	}
	for _, old := range c.targets {
		if err := wr.ownOnly(ctx, old); err != nil {
			return err
		}
	}
	return nil
}

// checkScopedResult does the same for what would be stored.
func (wr *writing) checkScopedResult(ctx context.Context, c *change) error {
	if !wr.confined(c) {
		return nil
	}
	states, known, err := wr.nextStates(c)
	if err != nil {
		return err
	} else if !known {
		return fhir.Forbidden("scope-patient", "A patient/ scope cannot send a FHIRPath Patch, since the gateway must check the result. Send a JSON Patch.")
	}
	for _, next := range states {
		if next, err = wr.resolved(ctx, next); err != nil {
			return err
		}
		if c.Type != "Patient" {
			err = wr.ownOnly(ctx, next)
		} else if c.Kind == interaction.Create || len(c.targets) != 1 || !within(wr.namesIn(next, c.targets[0]), wr.namesIn(c.targets[0], c.targets[0])) {
			err = otherPatient() // with another's identifier, the record would claim their data
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// namesIn are the patients that one state of a Patient claims to be, or points at.
func (wr *writing) namesIn(state, stored scan.Resource) []string {
	owners := attribute.Of(state, wr.Bases)
	return slices.Concat(fhir.IdentifierKeys(state.JSON()), owners.Patients, owners.Maybe, []string{stored.Key()})
}

func (wr *writing) ownOnly(ctx context.Context, r scan.Resource) (err error) {
	patients := []string{r.Key()}
	if r.Type() != "Patient" {
		if patients, err = wr.Judge.Whose(ctx, r); err != nil || len(patients) == 0 {
			return cmp.Or(err, otherPatient())
		}
	}
	for _, key := range patients {
		if own, err := wr.Judge.IsScopePatient(ctx, key); !own {
			return cmp.Or(err, otherPatient())
		}
	}
	return nil
}
