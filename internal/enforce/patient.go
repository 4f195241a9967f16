package enforce

import (
	"context"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/policy"
)

// patient is what a Judge has found out about one key.
type patient struct {
	key      string
	consents []consentstore.Consent
	decision *policy.Decision // nil until it is needed
}

// Decision is what the live Consents give the caller of one patient's data.
func (j *Judge) Decision(ctx context.Context, key string) (*policy.Decision, error) {
	if err := j.lookUp(ctx, key); err != nil {
		return nil, err
	}
	return j.decision(ctx, key)
}

// Decided is the Decision on a patient if one has been made, and else nil.
func (j *Judge) Decided(key string) *policy.Decision {
	if p := j.patients[key]; p != nil && !j.isUsual(p) {
		return p.decision
	}
	return j.usual
}

// Tally is how many resources the Judge has decided on since the last Tally, and about
// how many keys they have.
func (j *Judge) Tally() (resources, keys int) {
	resources, j.judged = j.judged, 0
	return resources, min(len(j.patients), resources)
}

// consents are those of a key that has been looked up.
func (j *Judge) consents(key string) []consentstore.Consent {
	if p := j.patients[key]; p != nil {
		return p.consents
	}
	return nil
}

// want has a key looked up next, unless it has been. It returns the Judge's own copy,
// which is quicker to read again than one that lies far into a page.
func (j *Judge) want(key string) string {
	if p := j.patients[key]; p != nil {
		return p.key
	}
	if j.patients == nil {
		j.patients = make(map[string]*patient, min(j.judged/4, 1000))
	}
	if len(j.spare) == 0 {
		j.spare = make([]patient, max(min(j.judged, 16), len(j.patients), 1))
		j.wanted = slices.Grow(j.wanted, len(j.spare))
	}
	p := &j.spare[0]
	p.key = strings.Clone(key)
	j.patients[p.key], j.spare, j.wanted = p, j.spare[1:], append(j.wanted, p.key)
	return p.key
}

// lookUp asks the index for these keys and all that are wanted, at once.
func (j *Judge) lookUp(ctx context.Context, keys ...string) error {
	for _, key := range keys {
		j.want(key)
	}
	unknown := j.wanted
	j.wanted = nil
	if len(unknown) == 0 || j.blind {
		return nil
	}
	found, err := j.Index.Lookup(ctx, unknown)
	if err != nil {
		for _, key := range unknown {
			delete(j.patients, key) // or a later call would take it for free of Consents
		}
		return err
	}
	for key, consents := range found {
		if p := j.patients[key]; p != nil {
			p.consents = slices.DeleteFunc(consents, func(c consentstore.Consent) bool { return !j.bases.Local(c.Base) })
		}
	}
	return nil
}

// isUsual is true of patients without Consents, who share one decision unless a
// site's rules ask who they are.
func (j *Judge) isUsual(p *patient) bool {
	if len(p.consents) > 0 {
		return false
	}
	named, _ := j.Policy.ReadsPatient()
	return !named
}

// decision is the decision on a patient. A caller with many keys looks them up first.
func (j *Judge) decision(ctx context.Context, key string) (_ *policy.Decision, err error) {
	p := j.patients[key]
	switch {
	case p == nil || j.wanted != nil:
		return j.Decision(ctx, key)
	case p.decision != nil:
	case j.usual != nil && j.isUsual(p):
		p.decision = j.usual
	default:
		if p.decision, err = j.decide(ctx, key, p.consents); j.isUsual(p) {
			j.usual = p.decision
		}
	}
	return p.decision, err
}
