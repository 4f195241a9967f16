package fhir

import (
	"net/url"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// Reference is the text of Reference.reference, taken apart.
type Reference struct {
	Base    string // of an absolute URL
	Type    string
	ID      string
	Version string
	Query   string // of a conditional reference, which has no ID
}

// ParseReference reads Type/id, with or without a base and a version, and
// Type?query. It reports false for anything else, such as #id or urn:uuid:.
func ParseReference(text string) (Reference, bool) {
	var ref Reference
	text, _, _ = strings.Cut(strings.TrimSpace(text), "#")
	text, query, conditional := strings.Cut(text, "?")
	if strings.Contains(text, "%") {
		if plain, err := url.PathUnescape(text); err == nil {
			text = plain
		}
	}
	rest, last := cutLast(strings.TrimSuffix(text, "/"))
	if conditional && r4.IsType(last) {
		return Reference{Base: rest, Type: last, Query: query}, true
	}
	rest, before := cutLast(rest)
	if before == "_history" {
		ref.Version = last
		rest, last = cutLast(rest)
		rest, before = cutLast(rest)
	}
	if !r4.IsType(before) || last == "" {
		return Reference{}, false
	}
	ref.Base, ref.Type, ref.ID = rest, before, last
	return ref, true
}

func cutLast(path string) (rest, last string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// Key is Type/id.
func (r Reference) Key() string { return r.Type + "/" + r.ID }

// Path is Type/id, with the version if there is one.
func (r Reference) Path() string {
	if r.Version != "" {
		return r.Key() + "/_history/" + r.Version
	}
	return r.Key()
}

// IdentifierKey is system|value when the reference is Type?identifier=system|value.
func (r Reference) IdentifierKey() (string, bool) {
	query, err := ParseQuery(r.Query)
	if err != nil || len(query) != 1 || len(query["identifier"]) != 1 {
		return "", false
	}
	values := SplitEscaped(query.Get("identifier"), ',')
	parts := SplitEscaped(values[0], '|')
	if len(values) != 1 || len(parts) != 2 || parts[1] == "" {
		return "", false
	}
	return Unescape(parts[0]) + "|" + Unescape(parts[1]), true
}

// IdentifierKey is an Identifier as system|value, or "" when it has no value.
// The result does not alias the input.
func IdentifierKey(identifier gjson.Result) string {
	value := strings.TrimSpace(identifier.Get("value").String())
	if value == "" {
		return ""
	}
	return strings.TrimSpace(identifier.Get("system").Str) + "|" + value
}

// IdentifierKeys are the keys of a resource's identifiers.
func IdentifierKeys(resource gjson.Result) []string {
	var keys []string
	for _, identifier := range resource.Get("identifier").Array() {
		if key := IdentifierKey(identifier); key != "" {
			keys = append(keys, key)
		}
	}
	return keys
}

// Key is a resource's Type/id.
func Key(resource gjson.Result) string {
	return resource.Get("resourceType").Str + "/" + resource.Get("id").Str
}

// ValidID reports whether id can stand in a URL path as it is. It is wider
// than R4's id type, since servers are.
func ValidID(id string) bool {
	rest := id
	for ; len(rest) >= 8; rest = rest[8:] { // a UUID passes here for each entry of a page
		if inID[rest[0]]&inID[rest[1]]&inID[rest[2]]&inID[rest[3]]&inID[rest[4]]&inID[rest[5]]&inID[rest[6]]&inID[rest[7]] == 0 {
			return false
		}
	}
	for i := range len(rest) {
		if inID[rest[i]] == 0 {
			return false
		}
	}
	return id != "" && len(id) <= 256 && id[0] != '_' && (id[0] != '.' || strings.Trim(id, ".") != "")
}

var inID = func() (table [256]byte) {
	for _, c := range "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._" {
		table[c] = 1
	}
	return table
}()

// Bases are the base URLs under which a reference is local: the FHIR server's
// and the gateway's.
type Bases []string

// Local reports whether a reference with this base points at our FHIR server.
// The scheme, a default port and letter case make no difference.
func (b Bases) Local(base string) bool {
	if base == "" {
		return true
	}
	host, path := hostAndPath(base)
	for _, known := range b {
		if h, p := hostAndPath(known); strings.EqualFold(h, host) && strings.EqualFold(p, path) {
			return true
		}
	}
	return false
}

// Hosts reports whether one of the bases is on this host and port.
func (b Bases) Hosts(host string) bool {
	host, _ = hostAndPath(host)
	return slices.ContainsFunc(b, func(known string) bool {
		h, _ := hostAndPath(known)
		return strings.EqualFold(h, host)
	})
}

// Resolve parses a reference, and reports whether it names a local resource by id.
func (b Bases) Resolve(text string) (Reference, bool) {
	ref, ok := ParseReference(text)
	return ref, ok && ref.ID != "" && b.Local(ref.Base)
}

func hostAndPath(base string) (host, path string) {
	if _, rest, ok := strings.Cut(base, "//"); ok {
		base = rest
	}
	host, path, _ = strings.Cut(strings.TrimSuffix(base, "/"), "/")
	return strings.TrimSuffix(strings.TrimSuffix(host, ":80"), ":443"), path
}

// Walk calls visit for each value at a dotted path, going through arrays.
func Walk(value gjson.Result, path string, visit func(gjson.Result)) {
	switch {
	case value.IsArray():
		value.ForEach(func(_, item gjson.Result) bool {
			Walk(item, path, visit)
			return true
		})
	case !value.Exists():
	case path == "":
		visit(value)
	default:
		member, rest, _ := strings.Cut(path, ".")
		Walk(value.Get(member), rest, visit)
	}
}

// Strings calls visit for each string in a value, at any depth.
func Strings(value gjson.Result, visit func(string)) {
	switch value.Type {
	case gjson.String:
		visit(value.Str)
	case gjson.JSON:
		value.ForEach(func(_, inner gjson.Result) bool {
			Strings(inner, visit)
			return true
		})
	}
}
