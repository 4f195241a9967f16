package fhir

import (
	"net/url"
	"strings"
)

// MaxOrList is how many values the gateway's own queries put in one OR list.
const MaxOrList = 20

// ParseQuery reads a query string or form. Unlike url.ParseQuery it takes a
// semicolon as text.
func ParseQuery(raw string) (url.Values, error) {
	query, err := url.ParseQuery(strings.ReplaceAll(raw, ";", "%3B"))
	if err != nil {
		return nil, Invalid("query-invalid", "The query cannot be read: %v.", err)
	}
	return query, nil
}

// WithQuery appends a query to a path, encoded once.
func WithQuery(path string, query url.Values) string {
	if len(query) == 0 {
		return path
	}
	// Some servers take a plus literally, and some look for a modifier's colon
	// before they decode.
	return path + "?" + strings.ReplaceAll(strings.ReplaceAll(query.Encode(), "+", "%20"), "%3A", ":")
}

var escaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`, `|`, `\|`, `$`, `\$`)

var unescaper = strings.NewReplacer(`\\`, `\`, `\,`, `,`, `\|`, `|`, `\$`, `$`)

// Escape makes text stand for itself in a search value.
func Escape(text string) string { return escaper.Replace(text) }

// Unescape undoes Escape.
func Unescape(text string) string { return unescaper.Replace(text) }

// Token turns a key of the form system|value into a search value.
func Token(key string) string {
	system, value, _ := strings.Cut(key, "|")
	return Escape(system) + "|" + Escape(value)
}

// SplitEscaped splits a search value at each separator that is not escaped.
func SplitEscaped(value string, separator byte) []string {
	var parts []string
	start := 0
	for i := 0; i < len(value); i++ {
		switch value[i] {
		case '\\':
			i++
		case separator:
			parts = append(parts, value[start:i])
			start = i + 1
		}
	}
	return append(parts, value[start:])
}
