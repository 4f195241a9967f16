package console

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/optout"
)

// A record is all that the console shows of a Patient.
type record struct {
	Key, Link       string
	Name, Born, Sex string
	// Names has every name, former ones too.
	Names, Addresses, Contacts []string
	Numbers                    []number
	OptedOut                   bool
	Consents                   int
}

type number struct{ Label, Value, System string }

// note puts a resource that is shown, and its patient, in the visit's audit event.
func (v *visit) note(resource, patient string) {
	v.Note(resource, enforce.Verdict{Released: true, Patients: []string{patient}})
}

// record is the only way from a Patient to a page, so each one shown is audited.
func (c *Console) record(ctx context.Context, v *visit, hit optout.Hit) (r record, err error) {
	d := match.Read(hit.Patient)
	r = record{Key: fhir.Key(hit.Patient), Born: c.day(d.BirthDate), Sex: d.Gender, OptedOut: hit.OptedOut, Consents: hit.Consents}
	v.note(r.Key, r.Key)
	for _, name := range hit.Patient.Get("name").Array() {
		if text := humanName(name); text != "" {
			if r.Names = append(r.Names, text); r.Name == "" || name.Get("use").Str == "official" {
				r.Name = text
			}
		}
	}
	r.Name = cmp.Or(r.Name, "No name on record")
	for _, a := range d.Addresses {
		r.Addresses = append(r.Addresses, joined(", ", joined(", ", a.Lines...), a.City, joined(" ", a.State, a.PostalCode)))
	}
	for _, t := range d.Telecoms {
		r.Contacts = append(r.Contacts, t.Value)
	}
	for _, id := range hit.Patient.Get("identifier").Array() {
		if n := c.number(id); n.Value != "" && !strings.HasPrefix(n.System, "urn:consentgate:") {
			r.Numbers = append(r.Numbers, n)
		}
	}
	r.Link, err = c.link(ctx, v, "/person", view{Patient: r.Key})
	return r, err
}

func (c *Console) number(id gjson.Result) number {
	n, kind := number{Value: id.Get("value").Str, System: id.Get("system").Str}, id.Get("type.coding.0.code").Str
	switch {
	case n.System == c.Index.EIDSystem:
		n.Label = "EID"
	case n.System == match.SSNSystem || n.System == "urn:oid:2.16.840.1.113883.4.1" || kind == "SS":
		n.Label, n.Value = "SSN", "ending in "+n.Value[max(0, len(n.Value)-4):]
	case kind == "MR":
		n.Label = "MRN"
	default:
		n.Label = cmp.Or(id.Get("type.text").Str, id.Get("type.coding.0.display").Str, "Number")
	}
	return n
}

func humanName(name gjson.Result) string {
	var parts []string
	for _, path := range []string{"given", "family", "suffix"} {
		fhir.Walk(name, path, func(part gjson.Result) { parts = append(parts, part.Str) })
	}
	return cmp.Or(joined(" ", parts...), name.Get("text").Str)
}

func joined(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(parts), func(part string) bool { return part == "" }), separator)
}

const dayLayout = "2 Jan 2006"

// day spells the month out, since 03/04 is read in two ways.
func (c *Console) day(date string) string {
	if t, err := time.Parse(time.RFC3339Nano, date); err == nil {
		return t.In(c.Zone).Format(dayLayout)
	}
	if t, err := time.Parse(time.DateOnly, date); err == nil {
		return t.Format(dayLayout)
	}
	return date
}
