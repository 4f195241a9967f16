package enforce

import (
	"context"
	"time"

	"github.com/consentgate/consentgate/internal/policy"
)

// decisionKey is the key under which a patient's decision is kept. All patients without Consents share one.
func (j *Judge) decisionKey(key string) string {
	if len(j.consents[key]) == 0 {
		return ""
	}
	return key
}

// decide asks the policies about a patient whose key has been looked up.
func (j *Judge) decide(ctx context.Context, key string) (*policy.Decision, error) {
	return j.Policy.Decide(ctx, j.caller, j.consents[key], time.Now())
}

// limitReason says whose limit keeps a resource out of a permit.
func (j *Judge) limitReason(context.Context, *policy.Decision, *subject) (string, error) {
	return "consent-limit", nil
}
