package enforce

import (
	"context"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/fhir"
)

// reasonToken withholds what the caller's own token does not cover.
const reasonToken = "token-limit"

// granted reports whether a key is that of the one patient whom the caller's PCF
// token is for. For any other token, every key is.
func (j *Judge) granted(ctx context.Context, key string) (bool, error) {
	if j.caller.Grant == nil {
		return true, nil
	}
	return j.samePatient(ctx, j.caller.Grant.Patient(j.bases), key)
}

// samePatient reports whether a key names the record that a token names as patient.
func (j *Judge) samePatient(ctx context.Context, patient, key string) (bool, error) {
	if patient == "" || key == patient {
		return patient != "", nil
	}
	// The token and the data may name one record in different ways.
	reference := patient
	if strings.Contains(patient, "|") {
		reference = "Patient?identifier=" + patient
	} else if !strings.Contains(key, "|") {
		return false, nil
	}
	record, found, err := source{j}.Fetch(ctx, reference)
	return found && (key == record.Key() || slices.Contains(fhir.IdentifierKeys(record.JSON()), key)), err
}

// beyondToken reports whether the caller's token withholds a patient's resource.
// The live Consents apply as well, so a revocation does not wait for it to expire.
func (j *Judge) beyondToken(ctx context.Context, key string, s *subject) (bool, error) {
	if j.caller.Grant == nil {
		return false, nil
	}
	if granted, err := j.granted(ctx, key); !granted {
		return true, err
	}
	if j.grant == nil {
		j.grant = j.Policy.Granted(j.caller.Grant)
	}
	allowed, err := j.allows(ctx, j.grant, s)
	return !allowed, err
}
