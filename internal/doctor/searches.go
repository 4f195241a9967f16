package doctor

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
)

// search is one of the gateway's own.
type search struct {
	resourceType, param string
	path                string // the element that it looks at
	nobody              string // a value that finds nothing
	essential           bool
	without             string // what it costs if the server lacks it
}

const (
	nobodysID         = "consentgate-doctor"
	nobodysIdentifier = "urn:consentgate:doctor|nobody"
	never             = "2999-01-01T00:00:00Z"

	noActors = "callers who are known by such a resource are refused, or slow"
)

var searches = []search{
	{"Patient", "identifier", "identifier", nobodysIdentifier, true, "opt-outs cannot find their patient"},
	{"Patient", "birthdate", "birthDate", "1701-02-03", true, "people cannot be matched"},
	{"Patient", "name", "name.family", "zzconsentgate", false, "matching finds fewer people"},
	{"Patient", "address-postalcode", "address.postalCode", "zzconsentgate", false, "matching finds fewer people"},
	{"Patient", "link", "link.other.reference", "Patient/" + nobodysID, false, "every Patient is read to find a person's records"},
	{"Patient", "_id", "id", nobodysID, false, "the index is slow to build"},
	{"Person", "identifier", "identifier", nobodysIdentifier, true, "the gateway cannot find its own records of who is one person"},
	{"Person", "link", "link.target.reference", "Patient/" + nobodysID, false, "every Person is read to find a person's records"},
	{"Consent", "patient", "patient.reference", "Patient/" + nobodysID, false, "the gateway cannot answer while the index is out of use"},
	{"Consent", "_id", "id", nobodysID, false, "Consents are checked one by one"},
	{"Consent", "identifier", "identifier", nobodysIdentifier, true, "an opt-out cannot be recorded just once"},
	{"Consent", "status", "status", "entered-in-error", true, "an opt-out that was lifted cannot be made again"},
	{"Practitioner", "identifier", "identifier", nobodysIdentifier, false, noActors},
	{"Organization", "identifier", "identifier", nobodysIdentifier, false, noActors},
	{"PractitionerRole", "practitioner", "practitioner.reference", "Practitioner/" + nobodysID, true, noActors},
	{"Group", "member", "member.entity.reference", "Practitioner/" + nobodysID, true, noActors},
	{"CareTeam", "participant", "participant.member.reference", "Practitioner/" + nobodysID, true, noActors},
	{"DocumentReference", "location", "content.attachment.url", "Binary/" + nobodysID, false, "a Binary without a securityContext is withheld"},
}

func lastUpdated(resourceType string, essential bool, without string) search {
	return search{resourceType, "_lastUpdated", "meta.lastUpdated", "ge" + never, essential, without}
}

func (s search) String() string { return s.resourceType + "?" + s.param }

// values are the search values that should find a resource.
func (s search) values(resource gjson.Result) (values []string) {
	fhir.Walk(resource, s.path, func(v gjson.Result) {
		ref, isReference := fhir.ParseReference(v.Str)
		switch {
		case s.param == "identifier":
			if v.Get("system").Str != "" && v.Get("value").Str != "" {
				values = append(values, fhir.Escape(v.Get("system").Str)+"|"+fhir.Escape(v.Get("value").Str))
			}
		case s.param == "_lastUpdated":
			if at, err := time.Parse(time.RFC3339, v.Str); err == nil {
				values = append(values, "ge"+at.Add(-time.Second).UTC().Format(time.RFC3339))
			}
		case strings.HasSuffix(s.path, ".reference"):
			if isReference && ref.ID != "" && ref.Key() == v.Str && ref.Type == strings.Split(s.nobody, "/")[0] {
				values = append(values, v.Str)
			}
		case v.Str != "":
			values = append(values, fhir.Escape(v.Str))
		}
	})
	return values
}

type verdict int

const (
	works     verdict = iota
	untried           // the server takes it, and holds nothing to try it on
	uncertain         // and it is in doubt even whether the server takes it
	refused
	ignored
	blind // it does not find what is there
)

// try searches for what is not there, and then for what is: some servers answer
// a parameter that they do not know with everything, and others with nothing.
func (e *examination) try(s search) (verdict, string) {
	ask := func(param, value string) answer {
		return e.get(fhir.WithQuery(s.resourceType, url.Values{param: {value}, "_count": {"1"}}))
	}
	a := ask(s.param, s.nobody)
	if !a.is("Bundle") {
		return refused, fmt.Sprintf("answers %d to", a.status)
	}
	if found := resources(a.body, s.resourceType); len(found) > 0 && !slices.Contains(s.values(found[0]), s.nobody) {
		return ignored, "silently ignores"
	}
	samples := resources(e.samples[s.resourceType], s.resourceType)
	for _, sample := range samples {
		if values := s.values(sample); len(values) > 0 {
			value := values[0]
			if !slices.Contains([]string{"_lastUpdated", "status", "birthdate"}, s.param) {
				value = s.nobody + "," + value // the gateway asks for several at once, though it can do without for dates
			}
			if a = ask(s.param, value); !a.is("Bundle") {
				return refused, fmt.Sprintf("answers %d to", a.status)
			} else if len(resources(a.body, s.resourceType)) == 0 {
				return blind, "does not find a resource that it holds with"
			}
			return works, ""
		}
	}
	if e.declared(s.resourceType).Get(`searchParam.#(name=="`+s.param+`")`).Exists() ||
		e.statement.Get(`rest.#(mode=="server").searchParam.#(name=="`+s.param+`")`).Exists() ||
		ask(nobodysID, "x").unsupported() {
		return untried, ""
	}
	return uncertain, ""
}

func (e *examination) searches() bool {
	all := slices.Clone(searches)
	for _, resourceType := range []string{"PractitionerRole", "Group", "CareTeam"} {
		all = append(all, lastUpdated(resourceType, false, "every "+resourceType+" is read again and again"))
	}
	named := map[verdict][]string{}
	for _, s := range all {
		if _, readable := e.samples[s.resourceType]; !readable {
			continue
		}
		v, deed := e.try(s)
		named[v] = append(named[v], s.String())
		fix := "Turn the search parameter on at the server, and reindex " + s.resourceType + "."
		switch {
		case v == blind:
			e.Fail("searches", fix, "The server %s %s. The gateway takes an empty answer for the truth.", deed, s)
		case v >= refused && s.essential:
			e.Fail("searches", fix, "The server %s %s, so %s.", deed, s, s.without)
		case v >= refused:
			e.Warn("searches", fix, "The server %s %s, so %s.", deed, s, s.without)
		}
	}
	if n := len(named[works]) + len(named[untried]); n > 0 {
		e.OK("searches", "The server takes %d searches that the gateway needs. %d had data to try them on, and found it.", n, len(named[works]))
	}
	if doubts := named[uncertain]; doubts != nil {
		e.Warn("searches", "Run doctor again once the server holds such data.",
			"The server passes over parameters that it does not know, and neither declares these nor holds data to try them on: %s.", strings.Join(doubts, ", "))
	}
	return true
}

// history checks the change feed, which falls back on _lastUpdated.
func (e *examination) history() bool {
	var with, without []string
	for _, resourceType := range []string{"Consent", "Patient", "Person"} {
		page, readable := e.samples[resourceType]
		if !readable {
			continue
		}
		since := func(instant string) answer {
			return e.get(fhir.WithQuery(resourceType+"/_history", url.Values{"_since": {instant}, "_count": {"1"}}))
		}
		const fix = "Have the server support _since on a type's history, or answer it with 404 so that the gateway uses _lastUpdated."
		switch a := since(never); {
		case a.unsupported():
			if v, deed := e.try(lastUpdated(resourceType, true, "")); v >= refused {
				e.Fail("history", "Turn on history or _lastUpdated at the server.",
					"The server has no history of %s, and %s %[1]s?_lastUpdated. The gateway cannot follow changes.", resourceType, deed)
			} else {
				without = append(without, resourceType)
			}
		case a.status == http.StatusUnauthorized || a.status == http.StatusForbidden:
			e.Fail("history", fixCredentials, "The server answers %d to %s/_history, so the index cannot stay current.", a.status, resourceType)
		case !a.is("Bundle"):
			e.Fail("history", fix, "The server answers %d and no Bundle to %s/_history, so the index cannot stay current.", a.status, resourceType)
		case a.body.Get("entry.#.request").Get("#").Int() > 0:
			e.Fail("history", fix, "The server silently ignores _since on %s/_history, so each poll would read all of it.", resourceType)
		case len(resources(page, resourceType)) > 0 && !since("1971-01-01T00:00:00Z").body.Get("entry.0").Exists():
			e.Fail("history", fix, "%s/_history is empty though the server holds some, so changes would go unseen.", resourceType)
		default:
			with = append(with, resourceType)
		}
	}
	if with != nil {
		e.OK("history", "Changes and deletions can be followed by the history of %s.", strings.Join(with, ", "))
	}
	if without != nil {
		e.Warn("history", "Turn history on if the server has it. Otherwise delete Consents through the gateway, or shorten sweep_interval.",
			"The server has no history of %s. Changes are found by _lastUpdated, but a deletion made on the server waits for the next sweep.", strings.Join(without, ", "))
	}
	return true
}
