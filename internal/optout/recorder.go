package optout

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
	"github.com/consentgate/consentgate/internal/upstream"
)

// What follows is for a recorder who has chosen a Patient. Whoever calls it has checked the role.

// File is what is on file about one person.
type File struct {
	// Records are the person's Patients, the chosen one first.
	Records []gjson.Result
	EIDs    []string
	// Consents are all of the person's, the newest first.
	Consents []Filed
}

// Filed is a Consent, and how it bears on the chosen Patient.
type Filed struct {
	Consent         gjson.Result
	InForce, OptOut bool
	// Named is false when the Consent names another of the person's records.
	Named bool
	// Sender is the organization and the user that asked for an opt-out, as far as they are known.
	Sender []string
}

func (s *Service) personOf(ctx context.Context, patientKey string) (*person, error) {
	if err := s.index.Ready(ctx); err != nil {
		return nil, err
	}
	patient, err := s.server.Read(ctx, patientKey)
	if upstream.Absent(err) {
		return nil, exchange.Missing(patientKey)
	} else if err != nil {
		return nil, err
	}
	p, err := s.personWith(ctx, patientKey)
	p.patient = patient.JSON()
	return p, err
}

// File reads what is on file about the person who has a Patient.
func (s *Service) File(ctx context.Context, patientKey string) (File, error) {
	p, err := s.personOf(ctx, patientKey)
	if err != nil {
		return File{}, err
	}
	others, err := s.index.Patients(ctx, slices.DeleteFunc(p.patients(), func(key string) bool { return key == patientKey }))
	if err != nil {
		return File{}, err
	}
	file := File{Records: append([]gjson.Result{p.patient}, others...), EIDs: p.values(s.index.EIDSystem)}
	if _, err := s.optOutsOf(ctx, p); err != nil { // which brings the index up to date
		return File{}, err
	}
	indexed, err := s.indexed(ctx, p)
	if err != nil {
		return File{}, err
	}
	// The index holds the active ones alone.
	ids := slices.Clone(indexed)
	err = s.server.SearchAny(ctx, "Consent", "patient", p.patients(), func(r scan.Resource) error {
		if s.isAbout(r.JSON(), p) {
			ids = append(ids, r.ID())
		}
		return nil
	})
	if err != nil && !errors.Is(err, upstream.ErrUnsupported) {
		return File{}, err
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		stored, err := s.server.Read(ctx, "Consent/"+id)
		if upstream.Absent(err) {
			continue
		} else if err != nil {
			return File{}, err
		}
		consent, from := stored.JSON(), senderOf(stored.JSON())
		text, _ := terms.Extract(consent) // one that is not understood has terms too
		inForce := text != "" && slices.Contains(indexed, id) && s.inForce(s.read(text))
		file.Consents = append(file.Consents, Filed{
			Consent: consent, InForce: inForce, OptOut: inForce && s.isOptOut(consent), Named: s.isAbout(consent, p.alone()),
			Sender: slices.DeleteFunc([]string{from.user, from.organization}, func(text string) bool { return text == "" }),
		})
	}
	slices.SortStableFunc(file.Consents, func(a, b Filed) int {
		return strings.Compare(b.Consent.Get("dateTime").Str, a.Consent.Get("dateTime").Str)
	})
	return file, nil
}

// OptOut gives the person who has a Patient an opt-out, in a user's name. It
// reports false if they had one.
func (s *Service) OptOut(ctx context.Context, call exchange.Call, patientKey, user string) (bool, error) {
	note(call, audit.OptOut, patientKey)
	p, err := s.personOf(ctx, patientKey)
	if err != nil {
		return false, err
	}
	ctx, release, err := s.lock(ctx, p)
	if err != nil {
		return false, err
	}
	defer release()
	result, err := s.ensure(ctx, p, sender{user: user, subject: call.Caller.Subject}, nil)
	note(call, audit.OptOut, patientKey, result.consent)
	return result.kind == created, err
}

// OptOutDescribed is OptOut for someone who may have no record yet, from the body
// that POST /optout takes. It returns the Patient that was found or made.
func (s *Service) OptOutDescribed(ctx context.Context, call exchange.Call, patient []byte, user string) (patientKey string, isNew bool, err error) {
	note(call, audit.OptOut, "")
	q, err := s.parse(patient, fhir.MediaType)
	if err != nil {
		return "", false, err
	}
	result, err := s.optOut(ctx, q, sender{user: user, subject: call.Caller.Subject})
	if note(call, audit.OptOut, result.patient, result.consent); err == nil && result.patient == "" {
		err = fhir.Invalid("patient-ambiguous", "These details are close to those of someone on file. Search by the date of birth alone, and choose the record; or add the address.")
	}
	return result.patient, result.kind == created, err
}

// OptIn lifts the opt-outs of the person who has a Patient. It reports false if there was none.
func (s *Service) OptIn(ctx context.Context, call exchange.Call, patientKey string) (bool, error) {
	note(call, audit.OptIn, patientKey)
	p, err := s.personOf(ctx, patientKey)
	if err != nil {
		return false, err
	}
	lifted, err := s.optIn(ctx, p, call.Caller)
	note(call, audit.OptIn, patientKey, lifted...)
	return len(lifted) > 0, err
}

// Decide confirms or rejects a match, and reports whether its records are one person afterwards.
func (s *Service) Decide(ctx context.Context, call exchange.Call, pair indexer.Pair, status string) (onePerson bool, err error) {
	_, onePerson, err = s.decideOn(ctx, pair.Patient, pair.Candidate, status, call.Caller.Subject)
	return onePerson, err
}
