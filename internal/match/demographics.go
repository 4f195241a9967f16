// Package match decides whether two descriptions are of one person, in the
// manner of Fellegi and Sunter, and finds the Patients worth comparing.
// docs/matching.md describes the model and measures it.
package match

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// SSNSystem is the identifier system of US Social Security numbers.
const SSNSystem = "http://hl7.org/fhir/sid/us-ssn"

// Demographics describe a person. As JSON they are the members of an R4 Patient.
type Demographics struct {
	Identifiers []Identifier `json:"identifier,omitempty"`
	Names       []Name       `json:"name,omitempty"`
	Telecoms    []Telecom    `json:"telecom,omitempty"`
	// Gender is male, female, other or unknown.
	Gender string `json:"gender,omitempty"`
	// BirthDate is YYYY-MM-DD, YYYY-MM or YYYY.
	BirthDate string    `json:"birthDate,omitempty"`
	DeathDate string    `json:"deceasedDateTime,omitempty"`
	Addresses []Address `json:"address,omitempty"`
	// MultipleBirth is for a twin whose BirthOrder is not known.
	MultipleBirth bool `json:"multipleBirthBoolean,omitempty"`
	BirthOrder    int  `json:"multipleBirthInteger,omitempty"`
}

// Name is a HumanName, present or former.
type Name struct {
	Use    string   `json:"use,omitempty"`
	Family string   `json:"family,omitempty"`
	Given  []string `json:"given,omitempty"`
	Prefix []string `json:"prefix,omitempty"`
	Suffix []string `json:"suffix,omitempty"`
}

// Address is a postal address, present or former.
type Address struct {
	Use        string   `json:"use,omitempty"`
	Lines      []string `json:"line,omitempty"`
	City       string   `json:"city,omitempty"`
	State      string   `json:"state,omitempty"`
	PostalCode string   `json:"postalCode,omitempty"`
	Country    string   `json:"country,omitempty"`
}

// Telecom is a ContactPoint.
type Telecom struct {
	System string `json:"system,omitempty"`
	Value  string `json:"value,omitempty"`
	Use    string `json:"use,omitempty"`
}

// Identifier is a number that some system gave the person.
type Identifier struct {
	System string `json:"system,omitempty"`
	Value  string `json:"value,omitempty"`
}

// Key is system|value.
func (i Identifier) Key() string { return i.System + "|" + i.Value }

// Limits on what is read of one record, which bound the work of a comparison.
const (
	MaxItems = 50
	MaxText  = 256
)

// Read takes the Demographics of a stored Patient.
func Read(patient gjson.Result) Demographics {
	var d Demographics
	patient.ForEach(func(key, value gjson.Result) bool {
		switch key.Str {
		case "gender":
			d.Gender = text(value)
		case "birthDate":
			d.BirthDate, _, _ = strings.Cut(text(value), "T")
		case "deceasedDateTime":
			d.DeathDate = text(value)
		case "multipleBirthBoolean":
			d.MultipleBirth = value.Bool()
		case "multipleBirthInteger":
			d.BirthOrder = int(value.Int())
		case "identifier":
			d.Identifiers = list(value, func(v gjson.Result) Identifier {
				return Identifier{text(v.Get("system")), text(v.Get("value"))}
			})
		case "name":
			d.Names = list(value, readName)
		case "telecom":
			d.Telecoms = list(value, func(v gjson.Result) Telecom {
				return Telecom{text(v.Get("system")), text(v.Get("value")), text(v.Get("use"))}
			})
		case "address":
			d.Addresses = list(value, func(v gjson.Result) Address {
				return Address{
					text(v.Get("use")), list(v.Get("line"), text), text(v.Get("city")),
					text(v.Get("state")), text(v.Get("postalCode")), text(v.Get("country")),
				}
			})
		}
		return true
	})
	return d
}

func readName(v gjson.Result) Name {
	n := Name{text(v.Get("use")), text(v.Get("family")), list(v.Get("given"), text), list(v.Get("prefix"), text), list(v.Get("suffix"), text)}
	if n.Family != "" || len(n.Given) > 0 {
		return n
	}
	parts := ParseName(text(v.Get("text")))
	n.Family, n.Given = parts.Family, parts.Given
	if parts.Suffix != nil {
		n.Suffix = parts.Suffix
	}
	return n
}

// ParseName takes a whole name apart: "Lee, Ann" or "Ann Lee Jr".
func ParseName(whole string) (n Name) {
	if family, given, ok := strings.Cut(whole, ","); ok && generation(given) == "" {
		n.Family, n.Given = family, strings.Fields(given)
	} else if words := strings.Fields(whole); len(words) > 0 {
		if last := len(words) - 1; last > 1 && generation(words[last]) != "" {
			n.Suffix, words = words[last:], words[:last]
		}
		n.Family, n.Given = words[len(words)-1], words[:len(words)-1]
	}
	return n
}

func text(value gjson.Result) string {
	s := strings.TrimSpace(value.String())
	if len(s) > MaxText {
		s = strings.ToValidUTF8(s[:MaxText], "")
	}
	return s
}

func list[T any](value gjson.Result, read func(gjson.Result) T) (items []T) {
	all := value.Array()
	for _, item := range all[:min(len(all), MaxItems)] {
		items = append(items, read(item))
	}
	return items
}

// ValidDate reports whether text is a FHIR date: a day, a month or a year.
func ValidDate(text string) bool {
	_, err := time.Parse(time.DateOnly[:min(len(text), len(time.DateOnly))], text)
	return err == nil && (len(text) == 4 || len(text) == 7 || len(text) == 10) && text[:4] != "0000"
}

// Patient is the Demographics as an R4 resource.
func (d Demographics) Patient() []byte {
	patient, _ := json.Marshal(struct { // strings and numbers always encode
		Type string `json:"resourceType"`
		Demographics
	}{"Patient", d})
	return patient
}
