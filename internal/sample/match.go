package sample

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
)

// An elementTest tells whether one element matches one search value.
type elementTest func(gjson.Result) bool

// A matcher is a type of search parameter. Its value still holds its escapes.
type matcher struct {
	modifiers []string
	compile   func(q *query, modifier, value string) (elementTest, error)
}

var matchers = map[string]*matcher{
	"token":     {[]string{"", "not"}, matchToken},
	"reference": {[]string{"", "identifier"}, matchReference},
	"string":    {[]string{"", "exact", "contains"}, matchString},
	"uri":       {[]string{"", "below"}, matchURI},
	"date":      {[]string{""}, matchDate},
}

// elements returns what lies at the dotted paths, through any arrays.
func elements(body []byte, paths ...string) (all []gjson.Result) {
	for _, path := range paths {
		names := strings.Split(path, ".")
		found := gjson.GetBytes(body, names[0]).Array()
		for _, name := range names[1:] {
			var next []gjson.Result
			for _, e := range found {
				next = append(next, e.Get(name).Array()...)
			}
			found = next
		}
		all = append(all, found...)
	}
	return all
}

// codings returns a CodeableConcept's codings, or else the element itself.
func codings(e gjson.Result) []gjson.Result {
	if list := e.Get("coding"); e.IsObject() && list.Exists() {
		return list.Array()
	}
	return []gjson.Result{e}
}

func codeOf(e gjson.Result) string {
	if !e.IsObject() {
		return e.String()
	}
	return cmp.Or(e.Get("code").Str, e.Get("value").Str)
}

func matchToken(_ *query, _, value string) (elementTest, error) {
	parts := fhir.SplitEscaped(value, '|')
	if len(parts) > 2 {
		return nil, fail(400, "the token %q has more than one unescaped |", value)
	}
	system, code, anySystem := fhir.Unescape(parts[0]), fhir.Unescape(parts[len(parts)-1]), len(parts) == 1
	return func(e gjson.Result) bool {
		return slices.ContainsFunc(codings(e), func(e gjson.Result) bool {
			// A plain code's system is implied by its element.
			if anySystem || !e.IsObject() {
				return code != "" && codeOf(e) == code
			}
			return e.Get("system").Str == system && (code == "" || codeOf(e) == code)
		})
	}, nil
}

// local turns a reference into Type/id, unless it is to another server.
func (q *query) local(ref string) string {
	ref, _, _ = strings.Cut(strings.TrimPrefix(ref, q.base+"/"), "/_history/")
	return ref
}

// referent returns what a Reference or a canonical URL points to.
func (q *query) referent(e gjson.Result) string {
	return q.local(cmp.Or(e.Str, e.Get("reference").Str))
}

func matchReference(q *query, modifier, value string) (elementTest, error) {
	if modifier == "identifier" {
		test, err := matchToken(q, "", value)
		return func(e gjson.Result) bool { return test(e.Get("identifier")) }, err
	}
	want := q.local(fhir.Unescape(value))
	return func(e gjson.Result) bool {
		got := q.referent(e)
		_, id, _ := strings.Cut(got, "/")
		return want != "" && (got == want || id == want)
	}, nil
}

// texts returns a string, or the parts of a HumanName or an Address.
func texts(e gjson.Result) (all []string) {
	if !e.IsObject() {
		return []string{e.Str}
	}
	for _, part := range elements([]byte(e.Raw), "family", "given", "prefix", "suffix", "text",
		"line", "city", "district", "state", "postalCode", "country") {
		all = append(all, part.Str)
	}
	return all
}

func matchString(_ *query, modifier, value string) (elementTest, error) {
	value = fhir.Unescape(value)
	lower := strings.ToLower(value)
	return func(e gjson.Result) bool {
		return slices.ContainsFunc(texts(e), func(text string) bool {
			switch modifier {
			case "exact":
				return text == value
			case "contains":
				return strings.Contains(strings.ToLower(text), lower)
			}
			return strings.HasPrefix(strings.ToLower(text), lower)
		})
	}, nil
}

func matchURI(_ *query, modifier, value string) (elementTest, error) {
	value = fhir.Unescape(value)
	return func(e gjson.Result) bool {
		return e.Str == value || modifier == "below" && strings.HasPrefix(e.Str, value)
	}, nil
}

// A span is the time that a date covers, in Unix milliseconds, without its end.
type span struct{ start, end int64 }

const forever = 1 << 60

var datePattern = regexp.MustCompile(`^(\d{4}[-\dT:]*?)(\.\d+)?(Z|[+ -]\d\d:\d\d)?$`)

// parseDate reads a date of any precision, in UTC unless it has a zone.
func parseDate(text string) (span, bool) {
	const layout = "2006-01-02T15:04:05"
	m := datePattern.FindStringSubmatch(text)
	if m == nil || len(m[1]) > len(layout) {
		return span{}, false
	}
	// A + that the client did not escape arrives as a space.
	zone := cmp.Or(strings.Replace(m[3], " ", "+", 1), "Z")
	start, err := time.Parse(layout[:len(m[1])]+"Z07:00", m[1]+m[2]+zone)
	end := start.Add(time.Millisecond)
	switch n := len(m[1]); {
	case n == len("2006"):
		end = start.AddDate(1, 0, 0)
	case n == len("2006-01"):
		end = start.AddDate(0, 1, 0)
	case n == len("2006-01-02"):
		end = start.AddDate(0, 0, 1)
	case n < len(layout):
		end = start.Add(time.Minute)
	case m[2] == "":
		end = start.Add(time.Second)
	}
	return span{start.UnixMilli(), end.UnixMilli()}, err == nil
}

// spanOf reads a date or a Period.
func spanOf(e gjson.Result) (span, bool) {
	if !e.IsObject() {
		return parseDate(e.Str)
	}
	whole := span{-forever, forever}
	start, hasStart := parseDate(e.Get("start").Str)
	if hasStart {
		whole.start = start.start
	}
	end, hasEnd := parseDate(e.Get("end").Str)
	if hasEnd {
		whole.end = end.end
	}
	return whole, hasStart || hasEnd
}

func (a span) within(b span) bool { return a.start >= b.start && a.end <= b.end }

var datePrefixes = map[string]func(got, want span) bool{
	"eq": span.within,
	"ne": func(got, want span) bool { return !got.within(want) },
	"gt": func(got, want span) bool { return got.end > want.end },
	"lt": func(got, want span) bool { return got.start < want.start },
	"ge": func(got, want span) bool { return got.end > want.end || got.within(want) },
	"le": func(got, want span) bool { return got.start < want.start || got.within(want) },
	"sa": func(got, want span) bool { return got.start >= want.end },
	"eb": func(got, want span) bool { return got.end <= want.start },
}

func matchDate(_ *query, _, value string) (elementTest, error) {
	compare := span.within
	if prefixed := datePrefixes[value[:min(2, len(value))]]; prefixed != nil {
		compare, value = prefixed, value[2:]
	}
	want, valid := parseDate(value)
	if !valid {
		return nil, fail(400, "%q is not a date", value)
	}
	return func(e gjson.Result) bool {
		got, valid := spanOf(e)
		return valid && compare(got, want)
	}, nil
}
