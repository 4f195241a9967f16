package enforce

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/smart"
)

// The settings under which a resource can leave without its patients' say.
// They hold on the FHIR API alone, so explanations and tokens stay strict.
const (
	waiverObserve  = "observe"
	waiverFailOpen = "fail-open"
)

func (j *Judge) observing() bool { return j.Observe && j.serving != nil && !j.strict }

// Strict returns a Judge that waives nothing, to tell what enforcement would do.
func (j *Judge) Strict() *Judge {
	other := j.Fresh()
	other.strict = true
	return other
}

// confined reports whether the caller's own credentials limit whose data they get.
func (j *Judge) confined(ctx context.Context) (bool, error) {
	filtered, err := j.Filtered(ctx)
	return filtered || j.caller.Grant != nil ||
		j.caller.Scopes != nil && j.caller.Scopes.Reach(smart.AllTypes, j.permission()) != smart.Everyone, err
}

// observe releases what would be withheld, and keeps the reason. It never lets a
// confined caller past their limits.
func (j *Judge) observe(ctx context.Context, resources []scan.Resource, verdicts []Verdict, failure error) ([]Verdict, error) {
	if failure != nil {
		verdicts = make([]Verdict, len(resources))
		for i, r := range resources {
			verdicts[i] = Verdict{Reason: fhir.AsRefusal(failure).Reason, Patients: attribute.Of(r, j.bases).Patients}
		}
	}
	if !slices.ContainsFunc(verdicts, func(v Verdict) bool { return !v.Released }) {
		return verdicts, nil
	}
	filtered, err := j.Filtered(ctx)
	if err != nil {
		return nil, err
	}
	var limited []Verdict
	for i, r := range resources {
		v := &verdicts[i]
		if v.Released {
			continue
		}
		if filtered || j.caller.Grant != nil || j.caller.Scopes != nil && j.reach(r, j.permission()) != smart.Everyone {
			if limited == nil {
				other := j.Fresh()
				other.limitsOnly, other.blind = true, failure != nil
				if limited, err = other.consented(ctx, resources); err != nil {
					return nil, err
				}
			}
			if v.Patients = limited[i].Patients; !limited[i].Released {
				v.Reason = limited[i].Reason
				continue
			}
		}
		v.Released, v.Waiver = true, waiverObserve
	}
	return verdicts, nil
}

// observedExtent is Extent in observe mode, where only the caller's own limits count.
func (j *Judge) observedExtent(ctx context.Context, keys []string) (all, none bool, err error) {
	if confined, err := j.confined(ctx); !confined || err != nil {
		return err == nil, false, err
	}
	for _, key := range keys {
		beyond, err := j.beyondScopes(ctx, key)
		if err != nil {
			return false, false, err
		}
		if participates, err := j.Participates(ctx, key); err != nil || participates && !beyond {
			return false, false, err
		}
	}
	return false, true, nil
}

// failsOpen reports whether err is one that a read for treatment goes on through.
func (j *Judge) failsOpen(ctx context.Context, err error) bool {
	if !j.FailOpen || j.strict || j.serving == nil || j.serving.Writes() || !errors.Is(err, indexer.ErrUndecided) {
		return false
	}
	if strings.HasPrefix(j.serving.Operation, "$export") {
		return false // no patient's care waits for it, and it would copy out everyone who opted out
	}
	treats, _ := j.Policy.Treats(ctx, j.caller) // in doubt, it does not
	return treats
}

// failOpen decides as if the patients had no Consents.
func (j *Judge) failOpen(ctx context.Context, resources []scan.Resource, failure error) ([]Verdict, error) {
	other := j.Fresh()
	other.blind = true
	verdicts, err := other.consented(ctx, resources)
	for i := range verdicts {
		switch v := &verdicts[i]; {
		case v.Reason == "implicit-deny":
			return nil, failure // a Consent might permit it, so it is not known to be withheld
		case v.Released && len(v.Patients)+len(attribute.Of(resources[i], j.bases).Maybe) > 0:
			v.Waiver, v.Reason = waiverFailOpen, fhir.AsRefusal(failure).Reason
		}
	}
	return verdicts, err
}
