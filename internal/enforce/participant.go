package enforce

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/actors"
)

// ReasonParticipant withholds the data of a patient whom the caller has no part in.
const ReasonParticipant = "not-a-participant"

// Filtered reports whether the participant filter applies to the caller.
func (j *Judge) Filtered(ctx context.Context) (bool, error) {
	if !j.ParticipantFilter {
		return false, nil
	}
	if j.exempt == nil {
		c, err := j.Caller(ctx)
		if err != nil {
			return false, err
		}
		exempt, err := j.Policy.Exempt(ctx, c)
		if err != nil {
			return false, err
		}
		j.exempt, j.participates = &exempt, map[string]bool{}
	}
	return !*j.exempt, nil
}

// Participates reports whether the participant filter lets the caller see a patient's data.
func (j *Judge) Participates(ctx context.Context, key string) (bool, error) {
	if filtered, err := j.Filtered(ctx); !filtered {
		return err == nil, err
	}
	err := j.meet(ctx, []string{key})
	return j.participates[key], err
}

// meet runs the participant rule once for all the keys that it has not seen.
func (j *Judge) meet(ctx context.Context, keys []string) error {
	if !j.ParticipantFilter || len(keys) == 0 {
		return nil
	}
	if filtered, err := j.Filtered(ctx); !filtered {
		return err
	}
	var unknown []string
	for _, key := range keys {
		if _, known := j.participates[key]; !known {
			unknown = append(unknown, strings.Clone(key))
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	slices.Sort(unknown)
	unknown = slices.Compact(unknown)
	ties, err := j.Actors.Ties(ctx, j.caller, j.bases, unknown)
	if err != nil {
		return err
	}
	patients, err := j.Policy.Participates(ctx, j.caller, slices.Concat(slices.Collect(maps.Values(ties))...))
	if err != nil {
		return err
	}
	slices.Sort(patients)
	stranger := func(t actors.Ties) bool {
		_, found := slices.BinarySearch(patients, t.Patient)
		return !found
	}
	for _, key := range unknown {
		// An identifier could mean any Patient that has it.
		j.participates[key] = len(ties[key]) > 0 && !slices.ContainsFunc(ties[key], stranger)
	}
	return nil
}
