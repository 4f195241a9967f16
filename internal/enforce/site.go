package enforce

import (
	"context"
	"strings"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/policy"
)

// The reasons for withholding a resource from a permit.
const (
	ReasonConsentLimit = "consent-limit"
	ReasonSiteLimit    = "site-limit"
)

// decide asks the policies about a patient whose key has been looked up.
func (j *Judge) decide(ctx context.Context, key string, consents []consentstore.Consent) (*policy.Decision, error) {
	if j.Policy.NeedsActors(consents) {
		if _, err := j.Caller(ctx); err != nil {
			return nil, err
		}
	}
	patient, err := j.policyPatient(ctx, key)
	if err != nil {
		return nil, err
	}
	return j.Policy.Decide(ctx, j.caller, patient, consents, time.Now())
}

// policyPatient has the Patient resource only if a site's rules read it.
func (j *Judge) policyPatient(ctx context.Context, key string) (policy.Patient, error) {
	p := policy.Patient{Key: key}
	if _, record := j.Policy.ReadsPatient(); !record {
		return p, nil
	}
	reference := strings.Clone(p.Reference())
	if _, known := j.fetched[reference]; !known {
		// The response's other patients will be needed next, and one query gets them all.
		wanted := []string{reference}
		for other := range j.patients {
			if other != key && !strings.Contains(other, "|") {
				wanted = append(wanted, other)
			}
		}
		if err := j.fetch(ctx, wanted); err != nil {
			return p, err
		}
	}
	if records := j.fetched[reference]; len(records) == 1 {
		p.Resource = records[0].Bytes()
	}
	return p, nil
}

// limitReason says whose limit keeps a resource out of a permit.
func (j *Judge) limitReason(ctx context.Context, d *policy.Decision, s *subject) (string, error) {
	if len(d.SiteLimits) == 0 {
		return ReasonConsentLimit, nil
	}
	allowed, err := j.allows(ctx, &policy.Decision{Effect: policy.Permit, Residual: d.ConsentResidual()}, s)
	if allowed {
		return ReasonSiteLimit, err
	}
	return ReasonConsentLimit, err
}
