package enforce

import (
	"context"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/policy"
)

// The reasons for withholding a resource from a permit.
const (
	ReasonConsentLimit = "consent-limit"
	ReasonSiteLimit    = "site-limit"
)

// decisionKey is the key under which a patient's decision is kept. All patients
// without Consents share one, unless a site's rules ask who they are.
func (j *Judge) decisionKey(key string) string {
	if named, _ := j.Policy.ReadsPatient(); !named && len(j.consents[key]) == 0 {
		return ""
	}
	return key
}

// decide asks the policies about a patient whose key has been looked up.
func (j *Judge) decide(ctx context.Context, key string) (*policy.Decision, error) {
	patient, err := j.policyPatient(ctx, key)
	if err != nil {
		return nil, err
	}
	return j.Policy.Decide(ctx, j.caller, patient, j.consents[key], time.Now())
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
		for other := range j.consents {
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
