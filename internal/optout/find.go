package optout

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/tidwall/gjson"
	"golang.org/x/text/language"
	"golang.org/x/text/search"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	maxFound = 25
	// maxExamined ends a search on a server that ignores a parameter.
	maxExamined = 1000
)

// Search is what a recorder knows of someone, as they typed it. All that is given must agree.
type Search struct {
	// Name is the starts of names, in any order.
	Name      string
	BirthDate string
	// Number is an identifier's value, an EID or a Patient's id.
	Number string
}

// Hit is a Patient, and where their Consents stand.
type Hit struct {
	Patient  gjson.Result
	OptedOut bool
	// Consents is how many are in force.
	Consents int
}

// Find lists the first Patients that a Search describes, and reports whether
// there may be more. Unlike an opt-out, it leaves the choice to a recorder.
func (s *Service) Find(ctx context.Context, q Search) (hits []Hit, more bool, err error) {
	r := &reader{}
	typed := func(name, text string) field { return field{r, name, gjson.Result{Type: gjson.String, Str: text}} }
	names, born, number := NameParts(typed("The name", q.Name).text()), typed("The date of birth", q.BirthDate).date(), typed("The number", q.Number).text()
	if r.err != nil {
		return nil, false, r.err
	}
	if len(names) == 0 && born == "" && number == "" {
		return nil, false, fhir.Invalid("query-invalid", "Give a name, a date of birth or a number.")
	}
	var patients []gjson.Result
	keep := func(patient gjson.Result) {
		d := match.Read(patient)
		known := slices.ContainsFunc(patients, func(p gjson.Result) bool { return fhir.Key(p) == fhir.Key(patient) })
		if !known && (born == "" || d.BirthDate == born) && isNamed(patient, names) {
			patients = append(patients, patient)
		}
	}
	query, examined := url.Values{}, 0
	if number != "" {
		holders, err := s.holders(ctx, number)
		if err != nil {
			return nil, false, err
		}
		for _, patient := range holders {
			keep(patient)
		}
		query.Set("identifier", fhir.Escape(number))
	} else if born != "" {
		// A server matches the start of a whole name, so "Berg" does not find
		// "van den Berg". With a date to narrow the search, names are checked here alone.
		query.Set("birthdate", born)
	} else {
		query.Set("name", anyOf(names))
	}
	visit := func(found scan.Resource) error {
		if patient := found.JSON(); number == "" || slices.ContainsFunc(match.Read(patient).Identifiers, func(id match.Identifier) bool { return id.Value == number }) {
			keep(patient)
		}
		if examined++; len(patients) > maxFound || examined >= maxExamined {
			more = true
			return upstream.ErrStop
		}
		return nil
	}
	// Asking for every name is quick, and finds most people.
	if query.Has("name") && len(names) > 1 {
		every := url.Values{}
		for _, name := range names {
			every.Add("name", fhir.Escape(name))
		}
		err = s.server.Search(ctx, "Patient", every, visit)
	}
	if err == nil && (len(patients) == 0 || !query.Has("name")) {
		err = s.server.Search(ctx, "Patient", query, visit)
	}
	if errors.Is(err, upstream.ErrUnsupported) {
		err = fhir.Invalid("query-invalid", "The FHIR server cannot search in this way. Try a date of birth, or a number.")
	}
	if err != nil {
		return nil, false, err
	}
	slices.SortStableFunc(patients, func(a, b gjson.Result) int {
		order := func(path string) int { return strings.Compare(a.Get(path).Str, b.Get(path).Str) }
		return cmp.Or(order("name.0.family"), order("name.0.given.0"), order("birthDate"))
	})
	hits, err = s.Standing(ctx, patients[:min(len(patients), maxFound)])
	return hits, more, err
}

func anyOf(names []string) string {
	var values []string
	for _, name := range names {
		values = append(values, fhir.Escape(name))
	}
	return strings.Join(values, ",")
}

// holders are the Patients with a number that no search of Patient.identifier
// shows: their id, an EID that the gateway assigned, or an opt-out's own number.
func (s *Service) holders(ctx context.Context, number string) ([]gjson.Result, error) {
	p, err := s.personWith(ctx, s.index.EIDSystem+"|"+number)
	if err != nil {
		return nil, err
	}
	keys := p.patients()
	if key, ok := patientKey(number, s.index.Bases); ok {
		keys = append(keys, key)
	}
	patients, err := s.index.Patients(ctx, keys)
	if err != nil {
		return nil, err
	}
	covered, err := s.index.Covered(ctx, []string{s.options.SMRNSystem + "|" + number})
	return append(patients, covered...), err
}

// Standing says of each Patient what the index holds, at the cost of one look-up.
func (s *Service) Standing(ctx context.Context, patients []gjson.Result) (hits []Hit, err error) {
	var keys []string
	for _, patient := range patients {
		keys = append(keys, fhir.Key(patient))
	}
	found, err := s.index.Lookup(ctx, keys)
	for _, patient := range patients {
		hit := Hit{Patient: patient}
		for _, consent := range found[fhir.Key(patient)] {
			if c := s.read(consent.Terms); consent.Base == "" && s.inForce(c) {
				hit.OptedOut = hit.OptedOut || s.optsOut(c)
				hit.Consents++
			}
		}
		hits = append(hits, hit)
	}
	return hits, err
}

// NameParts are the words of a name.
func NameParts(text string) []string {
	parts := strings.FieldsFunc(strings.ReplaceAll(text, "’", "'"), func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",.-", r) })
	return parts[:min(len(parts), match.MaxItems)]
}

// BeginWords reports whether each of the starts begins a word of one of the
// names, whatever the case and the accents.
func BeginWords(starts []string, names ...string) bool {
	var words []string
	for _, name := range names {
		words = append(words, NameParts(name)...)
	}
	loose := search.New(language.Und, search.Loose)
	return !slices.ContainsFunc(starts, func(start string) bool {
		return !slices.ContainsFunc(words, func(word string) bool {
			at, _ := loose.IndexString(word, start, search.Anchor)
			return at == 0
		})
	})
}

func isNamed(patient gjson.Result, starts []string) bool {
	var names []string
	for _, path := range []string{"name.family", "name.given", "name.text", "name.prefix", "name.suffix"} {
		fhir.Walk(patient, path, func(name gjson.Result) { names = append(names, name.Str) })
	}
	return BeginWords(starts, names...)
}
