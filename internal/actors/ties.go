package actors

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
)

// Ties are what joins a caller to one Patient, as the participant rule sees it.
// People are named as in Caller.Actors.
type Ties struct {
	Patient string `json:"patient"` // Patient/id
	// GeneralPractitioners are looked up only for a caller who is a practitioner.
	GeneralPractitioners []string `json:"general_practitioners"`
	// Encounters are the patient's with the caller, each kind once.
	Encounters []Encounter `json:"encounters"`
	// RelatedPersons are those of the caller's that belong to the patient and are in force.
	RelatedPersons []string `json:"related_persons"`
}

// Encounter is an Encounter's status, and one participant who is among the caller's actors.
type Encounter struct {
	Status      string `json:"status"`
	Participant string `json:"participant"`
}

var practitionerTypes = []string{"Practitioner", "PractitionerRole"}

// tiesKey is one patient's key, as seen by callers with one set of actors.
type tiesKey struct {
	actors  [sha256.Size]byte
	patient string
}

// Ties finds, for each patient's key, the Ties to each Patient that has it, as
// they were no longer ago than maxStaleness. c must have all of its actors.
func (d *Directory) Ties(ctx context.Context, c *caller.Caller, bases fhir.Bases, keys []string) (map[string][]Ties, error) {
	now, actors := d.now(), sha256.Sum256(fmt.Appendf(nil, "%q%q", c.Actors, bases))
	found := make(map[string][]Ties, len(keys))
	var unknown []string
	for _, key := range keys {
		if known, ok := d.ties.Get(tiesKey{actors, key}); ok && !known.asOf.Before(now.Add(-d.maxStaleness)) {
			found[key] = known.value
		} else {
			unknown = append(unknown, key)
		}
	}
	if len(unknown) == 0 {
		return found, nil
	}
	s := survey{Directory: d, actors: c.Actors, bases: bases, ties: map[string]*Ties{}, absent: map[string]bool{}}
	if err := s.run(ctx, unknown); err != nil {
		return nil, err
	}
	for _, key := range unknown {
		for _, record := range s.records[key] {
			found[key] = append(found[key], *s.ties[record])
		}
		// A Patient that is about to be written must not be remembered as a stranger.
		if len(found[key]) > 0 && !s.absent[key] {
			d.ties.Set(tiesKey{actors, key}, dated[[]Ties]{found[key], now})
		}
	}
	return found, nil
}

// survey is one look at the server for a caller's Ties.
type survey struct {
	*Directory
	actors  []string
	bases   fhir.Bases
	records map[string][]string // the Patients that have each key

	mu     sync.Mutex
	ties   map[string]*Ties // by Patient/id
	absent map[string]bool
}

func (s *survey) run(ctx context.Context, keys []string) (err error) {
	if s.records, err = s.resolve(ctx, keys); err != nil {
		return err
	}
	for _, key := range keys {
		for _, record := range s.records[key] {
			s.ties[record] = &Ties{Patient: record, GeneralPractitioners: []string{}, Encounters: []Encounter{}, RelatedPersons: []string{}}
		}
	}
	if err := s.relatives(ctx); err != nil {
		return err
	}
	practitioners := s.own(practitionerTypes...)
	if len(practitioners) == 0 {
		return nil
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for patients := range slices.Chunk(slices.Sorted(maps.Keys(s.ties)), fhir.MaxOrList) {
		group.Go(func() error { return s.generalPractitioners(ctx, patients) })
		for some := range slices.Chunk(practitioners, fhir.MaxOrList) {
			group.Go(func() error { return s.encounters(ctx, patients, some) })
		}
	}
	return group.Wait()
}

// own are the caller's actors of some types, as Type/id.
func (s *survey) own(types ...string) []string {
	return slices.DeleteFunc(slices.Clone(s.actors), func(actor string) bool {
		resourceType, id, _ := strings.Cut(actor, "/")
		return !slices.Contains(types, resourceType) || !fhir.ValidID(id)
	})
}

// resolve finds the records of keys, which are Patient/id or system|value.
func (s *survey) resolve(ctx context.Context, keys []string) (map[string][]string, error) {
	var tokens []string
	records, wanted := map[string][]string{}, map[string]bool{}
	for _, key := range keys {
		if id, ok := strings.CutPrefix(key, "Patient/"); ok && fhir.ValidID(id) {
			records[key] = []string{key}
		} else if strings.Contains(key, "|") {
			tokens, wanted[key] = append(tokens, fhir.Token(key)), true
		}
	}
	err := s.server.SearchAny(ctx, "Patient", "identifier", tokens, func(patient scan.Resource) error {
		for _, key := range fhir.IdentifierKeys(patient.JSON()) {
			if wanted[key] && fhir.ValidID(patient.ID()) && !slices.Contains(records[key], patient.Key()) {
				records[key] = append(records[key], strings.Clone(patient.Key()))
			}
		}
		return nil
	})
	return records, err
}

func (s *survey) relatives(ctx context.Context) error {
	for _, name := range s.own("RelatedPerson") {
		self, _ := parseTarget(name, s.bases)
		resources, err := fetch(ctx, s.server, self)
		if err != nil {
			return err
		}
		for _, relative := range resources {
			if ok, err := inForce(s.now(), relative); err != nil {
				return err
			} else if !ok {
				continue
			}
			for _, patient := range targetsOf(relative.Get("patient"), []string{"Patient"}, s.bases) {
				key := patient.name()
				if patient.identifier != "" {
					key = patient.identifier
				}
				found, err := s.resolve(ctx, []string{key})
				if err != nil {
					return err
				}
				if records := found[key]; len(records) == 1 && s.ties[records[0]] != nil {
					s.ties[records[0]].RelatedPersons = append(s.ties[records[0]].RelatedPersons, name)
				}
			}
		}
	}
	return nil
}

func (s *survey) generalPractitioners(ctx context.Context, patients []string) error {
	ids, listed := make([]string, len(patients)), map[string][]string{}
	for i, patient := range patients {
		ids[i] = strings.TrimPrefix(patient, "Patient/")
	}
	err := s.server.ReadAll(ctx, "Patient", ids, func(patient scan.Resource) error {
		listed[patient.Key()] = s.names(patient.JSON(), "generalPractitioner", "Practitioner", "PractitionerRole", "Organization")
		return nil
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, patient := range patients {
		names, exists := listed[patient]
		s.ties[patient].GeneralPractitioners, s.absent[patient] = append([]string{}, names...), !exists
	}
	return err
}

func (s *survey) encounters(ctx context.Context, patients, practitioners []string) error {
	query := url.Values{"patient": {strings.Join(patients, ",")}, "participant": {strings.Join(practitioners, ",")}, "_count": {"1000"}}
	// The server may have ignored either parameter.
	return s.server.Search(ctx, "Encounter", query, func(r scan.Resource) error {
		subject, _ := s.bases.Resolve(r.JSON().Get("subject.reference").Str)
		if !slices.Contains(patients, subject.Key()) {
			return nil
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		ties := s.ties[subject.Key()]
		for _, name := range s.names(r.JSON(), "participant.individual", practitionerTypes...) {
			if met := (Encounter{strings.Clone(r.JSON().Get("status").Str), name}); slices.Contains(s.actors, name) && !slices.Contains(ties.Encounters, met) {
				ties.Encounters = append(ties.Encounters, met)
			}
		}
		return nil
	})
}

func (s *survey) names(resource gjson.Result, path string, types ...string) (names []string) {
	fhir.Walk(resource, path, func(reference gjson.Result) {
		for _, t := range targetsOf(reference, types, s.bases) {
			names = append(names, t.name())
		}
	})
	return names
}

// Names reports whether a Reference is to a practitioner who the caller is, or is
// a search that could turn out to be.
func Names(reference gjson.Result, c *caller.Caller, bases fhir.Bases) bool {
	if ref, ok := fhir.ParseReference(reference.Get("reference").Str); ok && ref.ID == "" {
		if _, byIdentifier := ref.IdentifierKey(); !byIdentifier || ref.Base != "" {
			return slices.Contains(practitionerTypes, ref.Type)
		}
	}
	return slices.ContainsFunc(targetsOf(reference, practitionerTypes, bases), func(t target) bool {
		// A server takes an identifier without a system for one with any.
		return slices.Contains(practitionerTypes, t.resourceType) && (slices.Contains(c.Actors, t.name()) || strings.HasPrefix(t.identifier, "|"))
	})
}
