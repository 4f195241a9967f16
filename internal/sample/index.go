package sample

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// A searchIndex spares searches for people and their data a scan of every
// resource. It lists whatever any version held, so it only narrows what the
// filters then look at.
type searchIndex map[string][]*record

const indexedLetters = 4

// indexed are the parameters that the index has, by type.
var indexed = map[string][]string{
	"Patient":     {"identifier", "link", "birthdate", "name", "address-postalcode"},
	"Person":      {"identifier", "link"},
	"Consent":     {"identifier", "patient"},
	"Observation": {"patient"},
}

func (x searchIndex) add(r *record, body []byte) {
	for _, name := range indexed[r.typ] {
		post := func(value string) {
			key := r.typ + "?" + name + "=" + value
			if list := x[key]; len(list) == 0 || list[len(list)-1] != r {
				x[key] = append(list, r)
			}
		}
		p, _ := r4.SearchParam(r.typ, name)
		for _, e := range elements(body, p.Paths...) {
			switch p.Type {
			case "token":
				post(codeOf(e))
			case "reference":
				post(plainID(cmp.Or(e.Str, e.Get("reference").Str)))
				if identifier := e.Get("identifier"); identifier.Exists() {
					post(codeOf(identifier))
				}
			case "date":
				if day, valid := parseDate(e.Str); valid {
					post(time.UnixMilli(day.start).UTC().Format(time.DateOnly))
				}
			default:
				for _, text := range texts(e) {
					if start, ok := startOf(text); ok {
						post(start)
					}
				}
			}
		}
	}
}

// unresolved lists the references that are not simply Type/id, such as conditional ones.
const unresolved = "?"

func plainID(reference string) string {
	if reference != "" && !plainReference.MatchString(reference) {
		return unresolved
	}
	return reference[strings.LastIndexByte(reference, '/')+1:]
}

var plainReference = regexp.MustCompile(`^([A-Za-z]+/)?[A-Za-z0-9.-]+$`)

func startOf(text string) (string, bool) {
	if utf8.RuneCountInString(text) < indexedLetters {
		return "", false
	}
	return string([]rune(strings.ToLower(text))[:indexedLetters]), true
}

// candidates is all that one value of a parameter can match, if the index knows.
func (x searchIndex) candidates(typ, param, value string) (listed []*record, ok bool) {
	name, modifier, _ := strings.Cut(param, ":")
	if !slices.Contains(indexed[typ], name) {
		return nil, false
	}
	prefix := typ + "?" + name + "="
	switch p, _ := r4.SearchParam(typ, name); {
	case p.Type == "token" && modifier == "", p.Type == "reference" && modifier == "identifier":
		parts := fhir.SplitEscaped(value, '|')
		value = fhir.Unescape(parts[len(parts)-1])
		ok = value != ""
	case modifier != "":
	case p.Type == "reference":
		value = plainID(fhir.Unescape(value))
		listed, ok = x[prefix+unresolved], value != unresolved
	case p.Type == "date":
		_, err := time.Parse(time.DateOnly, value)
		ok = err == nil
	default:
		value, ok = startOf(fhir.Unescape(value))
	}
	return slices.Concat(listed, x[prefix+value]), ok
}

// narrowed is all that could match a search, in order of creation.
func (s *store) narrowed(typ string, values url.Values) []*version {
	var fewest []*record
	usable := false
	for param := range values {
		for _, value := range values[param] {
			var listed []*record
			known := value != ""
			for _, alternative := range fhir.SplitEscaped(value, ',') {
				some, ok := s.index.candidates(typ, param, alternative)
				listed, known = append(listed, some...), known && ok
			}
			if known && (!usable || len(listed) < len(fewest)) {
				fewest, usable = listed, true
			}
		}
	}
	if !usable {
		return s.all(typ)
	}
	var found []*version
	for _, r := range fewest {
		if v := s.current(r.key); v != nil {
			found = append(found, v)
		}
	}
	slices.SortFunc(found, byCreation)
	return slices.Compact(found)
}
