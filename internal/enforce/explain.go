package enforce

import (
	"context"
	"time"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/smart"
)

// Grounds is Decision, with what stands behind it.
func (j *Judge) Grounds(ctx context.Context, key string) (*policy.Decision, *policy.Grounds, error) {
	decision, err := j.Decision(ctx, key)
	if err != nil {
		return nil, nil, err
	}
	patient, err := j.policyPatient(ctx, key)
	if err != nil {
		return nil, nil, err
	}
	grounds, err := j.Policy.Grounds(ctx, j.caller, patient, j.consents(key), time.Now())
	return decision, grounds, err
}

// Passes reports whether these rules by themselves would release a resource.
func (j *Judge) Passes(ctx context.Context, r scan.Resource, rules ...residual.Rule) (bool, error) {
	return j.allows(ctx, &policy.Decision{Effect: policy.Permit, Residual: rules}, &subject{Resource: r, Owners: attribute.Of(r, j.bases)})
}

// Obstacle is the reason why the caller gets nothing of a patient whatever the decision, or "".
func (j *Judge) Obstacle(ctx context.Context, key string) (string, error) {
	if scopes := j.caller.Scopes; scopes == nil && !j.caller.Has(caller.Reader) {
		return reasonRole, nil
	} else if scopes != nil {
		reach := scopes.Widest("", smart.Reading)
		if own, err := j.IsScopePatient(ctx, key); err != nil || reach != smart.Everyone && (reach != smart.OnePatient || !own) {
			return ReasonScope, err
		}
	}
	if granted, err := j.granted(ctx, key); !granted {
		return reasonToken, err
	}
	if participates, err := j.Participates(ctx, key); !participates {
		return ReasonParticipant, err
	}
	return "", nil
}
