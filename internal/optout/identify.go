package optout

import (
	"context"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A person is all of someone's records.
type person struct {
	// patient is the record that the request found.
	patient gjson.Result
	// keys are the sorted Patient/id and system|value of all the records.
	keys []string
}

func (p *person) key() string { return fhir.Key(p.patient) }

// alone is the record that the request found, without the others.
func (p *person) alone() *person {
	return &person{p.patient, append(fhir.IdentifierKeys(p.patient), p.key())}
}

func (p *person) has(key string) bool { return slices.Contains(p.keys, key) }

func (p *person) patients() (keys []string) {
	for _, key := range p.keys {
		if strings.HasPrefix(key, "Patient/") && !strings.Contains(key, "|") {
			keys = append(keys, key)
		}
	}
	return keys
}

func (p *person) values(system string) (values []string) {
	for _, key := range p.keys {
		if value, ok := strings.CutPrefix(key, system+"|"); ok {
			values = append(values, value)
		}
	}
	return values
}

func (s *Service) personWith(ctx context.Context, keys ...string) (*person, error) {
	all, err := s.index.Person(ctx, keys...)
	return &person{keys: all}, err
}

// identify finds the one person whom a query names. With none, it says why.
func (s *Service) identify(ctx context.Context, q query) (*person, kind, error) {
	if err := s.index.Ready(ctx); err != nil {
		return nil, 0, err
	}
	switch {
	case q.eid != "":
		return s.byEID(ctx, q.eid)
	case q.numbers != nil:
		return s.byNumbers(ctx, q.numbers)
	}
	return s.byDemographics(ctx, q.Demographics)
}

func (s *Service) byEID(ctx context.Context, eid string) (*person, kind, error) {
	key := s.index.EIDSystem + "|" + eid
	p, err := s.personWith(ctx, key)
	if err != nil {
		return nil, 0, err
	}
	patients, err := s.index.Patients(ctx, p.patients())
	if err != nil || len(patients) == 0 {
		return nil, notFound, err
	}
	holder := slices.IndexFunc(patients, func(patient gjson.Result) bool { return slices.Contains(fhir.IdentifierKeys(patient), key) })
	p.patient = patients[max(holder, 0)]
	return p, 0, nil
}

// byNumbers needs every record that has one of the numbers to be of one person.
func (s *Service) byNumbers(ctx context.Context, numbers []string) (*person, kind, error) {
	var tokens []string
	for _, number := range numbers {
		tokens = append(tokens, fhir.Token(number))
	}
	var patients []gjson.Result
	err := s.server.SearchAny(ctx, "Patient", "identifier", tokens, func(r scan.Resource) error {
		if slices.ContainsFunc(fhir.IdentifierKeys(r.JSON()), func(key string) bool { return slices.Contains(numbers, key) }) {
			patients = append(patients, r.JSON())
		}
		if len(patients) > match.MaxItems {
			return upstream.ErrStop
		}
		return nil
	})
	if err == nil && len(patients) == 0 {
		// An OPTOUT^… number is on the Consent alone.
		patients, err = s.index.Covered(ctx, numbers)
	}
	if err != nil || len(patients) == 0 {
		return nil, notFound, err
	}
	var candidates []match.Candidate
	for _, patient := range patients {
		candidates = append(candidates, match.Candidate{Key: fhir.Key(patient), Patient: patient, Result: match.Result{Grade: match.Certain}})
	}
	return s.choose(ctx, match.Found{Candidates: candidates, Crowded: len(patients) > match.MaxItems})
}

func (s *Service) byDemographics(ctx context.Context, d match.Demographics) (*person, kind, error) {
	known, err := s.justCreated(ctx, d)
	if err != nil {
		return nil, 0, err
	}
	covered, err := s.index.Covered(ctx, match.Blocks(d))
	if err != nil {
		return nil, 0, err
	}
	found, err := s.matcher.Find(ctx, d, match.Submitted, append(known, covered...)...)
	if err != nil {
		return nil, 0, err
	}
	// A retry takes the Patient that it made, even with a name too vague for a match.
	if c := found.Candidates; len(c) == 1 && fhir.RecordFormat(c[0].Patient) == patientFormat && s.madeFrom(c[0].Patient, d) {
		c[0].Grade = match.Certain
	}
	return s.choose(ctx, found)
}

// choose takes the best candidate if it is certain, and every close rival is a
// record of the same person.
func (s *Service) choose(ctx context.Context, found match.Found) (*person, kind, error) {
	if len(found.Candidates) == 0 && !found.Crowded {
		return nil, notFound, nil
	}
	best, rivals, ok := found.Best()
	if !ok || len(rivals) > match.MaxItems {
		return nil, ambiguous, nil
	}
	var others []gjson.Result
	for _, rival := range rivals {
		others = append(others, rival.Patient)
	}
	keys, together, err := s.index.Together(ctx, best.Patient, others)
	if err != nil || !together {
		return nil, ambiguous, err
	}
	return &person{best.Patient, keys}, 0, nil
}

// lock keeps out other requests about the person, and about any record that may
// turn out to be a duplicate.
func (s *Service) lock(ctx context.Context, p *person) (context.Context, func(), error) {
	return s.index.Lock(ctx, append(p.patients(), match.Blocks(match.Read(p.patient))...)...)
}
