package xcpd

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
)

const (
	oidPrefix = "urn:oid:"
	ssnOID    = "2.16.840.1.113883.4.1"
)

var (
	isOID  = regexp.MustCompile(`^[0-2](\.(0|[1-9][0-9]*))*$`).MatchString
	isUUID = regexp.MustCompile(`^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$`).MatchString
	isSSN  = regexp.MustCompile(`^(\d{4}|\d{9})$`).MatchString
	// timestamp is HL7's, or has the dashes of CRISP's sample. A time never moves the day.
	timestamp = regexp.MustCompile(`^(\d{4})(?:-?(\d\d)(?:-?(\d\d)(?:[T ]?\d\d[\d:.]*)?(?:Z|[+-][\d:]+)?)?)?$`)
)

// An instance is HL7's II.
type instance struct{ root, extension string }

// readInstance drops a root that the schema would not allow in the response.
func readInstance(e *etree.Element) instance {
	root := strings.TrimPrefix(strings.TrimPrefix(attribute(e, "root"), oidPrefix), "urn:uuid:")
	if !isOID(root) && !isUUID(root) {
		root = ""
	}
	return instance{root, attribute(e, "extension")}
}

// A query is the person whom a request describes.
type query struct {
	match.Demographics
	ids []instance // as they were sent
}

func parameters(payload *etree.Element) *etree.Element {
	return child(child(payload, "controlActProcess"), "queryByParameter")
}

// A reader keeps the first problem with a parameterList.
type reader struct {
	list *etree.Element
	err  error
}

func (r *reader) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fhir.Invalid("field-invalid", format, args...)
	}
}

func (r *reader) few(name string, all []*etree.Element) []*etree.Element {
	if len(all) > match.MaxItems {
		r.fail("%s is given more than the limit of %d times.", name, match.MaxItems)
		return nil
	}
	return all
}

func (r *reader) short(name, value string) string {
	if len(value) > match.MaxText {
		r.fail("%s is longer than the limit of %d bytes.", name, match.MaxText)
	}
	return value
}

func (r *reader) values(name string) (all []*etree.Element) {
	for _, parameter := range children(r.list, name) {
		all = append(all, children(parameter, "value")...)
	}
	return r.few(name, all)
}

func (r *reader) parts(value *etree.Element, name string) (all []string) {
	for _, part := range r.few(name, children(value, name)) {
		if s := r.short(name, text(part)); s != "" {
			all = append(all, s)
		}
	}
	return all
}

func (r *reader) part(value *etree.Element, name string) string {
	return r.short(name, strings.Join(r.parts(value, name), " "))
}

func (s *Service) readQuery(payload *etree.Element) (query, error) {
	r := &reader{list: child(parameters(payload), "parameterList")}
	var q query
	q.Gender, q.BirthDate, q.Names, q.Addresses, q.Telecoms = r.gender(), r.birthDate(), r.names(), r.addresses(), r.telecoms()
	for _, value := range r.values("livingSubjectId") {
		id := readInstance(value)
		if r.short("livingSubjectId", id.root) == "" || r.short("livingSubjectId", id.extension) == "" {
			continue
		}
		q.ids = append(q.ids, id)
		identifier, usable := s.identifier(id)
		if identifier.System == s.eidSystem && slices.ContainsFunc(q.Identifiers, func(other match.Identifier) bool {
			return other.System == s.eidSystem && other != identifier
		}) {
			r.fail("livingSubjectId holds two different EIDs.")
		}
		if usable {
			q.Identifiers = append(q.Identifiers, identifier)
		}
	}
	if q.Identifiers == nil && (q.Names == nil || q.BirthDate == "") {
		r.fail("The query needs a livingSubjectId, or both livingSubjectName and livingSubjectBirthTime.")
	}
	// The matcher finds nobody by a number alone, and "no match" would be untrue.
	if q.Names == nil && q.BirthDate == "" && !slices.ContainsFunc(q.Identifiers, func(id match.Identifier) bool { return id.System == s.eidSystem }) {
		r.fail("A livingSubjectId that is not an EID needs livingSubjectName or livingSubjectBirthTime with it.")
	}
	return q, r.err
}

// identifier passes over a malformed SSN, which would count against the right person.
func (s *Service) identifier(id instance) (_ match.Identifier, usable bool) {
	system := s.settings.Identifiers[id.root]
	switch {
	case system != "":
	case id.root == ssnOID:
		number := strings.NewReplacer("-", "", " ", "").Replace(id.extension)
		return match.Identifier{System: match.SSNSystem, Value: number}, isSSN(number)
	case isOID(id.root):
		system = oidPrefix + id.root
	default:
		system = "urn:uuid:" + strings.ToLower(id.root)
	}
	return match.Identifier{System: system, Value: id.extension}, true
}

func (r *reader) gender() string {
	for _, value := range r.values("livingSubjectAdministrativeGender") {
		switch strings.ToUpper(attribute(value, "code")) {
		case "M", "MALE":
			return "male"
		case "F", "FEMALE":
			return "female"
		case "UN", "O", "OTHER":
			return "other"
		case "", "U", "UNK", "UNKNOWN":
		default:
			r.fail("livingSubjectAdministrativeGender must be M, F or UN.")
		}
	}
	return ""
}

func (r *reader) birthDate() string {
	for _, value := range r.values("livingSubjectBirthTime") {
		given := attribute(value, "value")
		if low, high := attribute(child(value, "low"), "value"), attribute(child(value, "high"), "value"); given == "" {
			if given = low; low != high {
				r.fail("livingSubjectBirthTime must be one date, and not a range.")
			}
		}
		if given == "" {
			continue
		}
		if m := timestamp.FindStringSubmatch(given); m != nil {
			if date := strings.TrimRight(strings.Join(m[1:], "-"), "-"); match.ValidDate(date) {
				return date
			}
		}
		r.fail("livingSubjectBirthTime is not a date; write it as YYYYMMDD.")
	}
	return ""
}

func (r *reader) names() (names []match.Name) {
	for _, value := range r.values("livingSubjectName") {
		name := match.Name{Family: r.part(value, "family"), Given: r.parts(value, "given"), Prefix: r.parts(value, "prefix"), Suffix: r.parts(value, "suffix")}
		if whole := r.short("livingSubjectName", text(value)); name.Family == "" && name.Given == nil {
			name = match.ParseName(whole)
		}
		if name.Family != "" || len(name.Given) > 0 {
			names = append(names, name)
		}
	}
	return names
}

func (r *reader) addresses() (addresses []match.Address) {
	for _, value := range r.values("patientAddress") {
		a := match.Address{
			Lines: r.parts(value, "streetAddressLine"), City: r.part(value, "city"), State: r.part(value, "state"),
			PostalCode: r.part(value, "postalCode"), Country: r.part(value, "country"),
		}
		if street := squeeze(r.part(value, "houseNumber") + " " + r.part(value, "streetName")); a.Lines == nil && street != "" {
			a.Lines = []string{street}
		}
		if a.Lines != nil || a.City+a.State+a.PostalCode != "" {
			addresses = append(addresses, a)
		}
	}
	return addresses
}

func (r *reader) telecoms() (telecoms []match.Telecom) {
	for _, value := range r.values("patientTelecom") {
		t := match.Telecom{System: "phone", Value: r.short("patientTelecom", attribute(value, "value"))}
		if scheme, rest, ok := strings.Cut(t.Value, ":"); ok {
			t.System = map[string]string{"tel": "phone", "mailto": "email"}[strings.ToLower(scheme)]
			t.Value, _, _ = strings.Cut(rest, ";")
			if plain, err := url.PathUnescape(t.Value); err == nil {
				t.Value = plain
			}
		} else if strings.Contains(t.Value, "@") {
			t.System = "email"
		}
		if t.System != "" && t.Value != "" {
			telecoms = append(telecoms, t)
		}
	}
	return telecoms
}
