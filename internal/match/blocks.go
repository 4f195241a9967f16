package match

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Blocks are keys of which two records of one person nearly always share one,
// and two strangers rarely do. They are hashed, and hold neither / nor |.
func Blocks(d Demographics) []string {
	p := newProfile(d)
	var keys []string
	add := func(kind string, parts ...string) {
		if !slices.Contains(parts, "") {
			text := append(appendQuoted(append(make([]byte, 0, 128), '['), kind), " ["...)
			for _, part := range parts {
				text = append(appendQuoted(text, part), ' ')
			}
			keys = append(keys, "~"+digest(8, append(text[:len(text)-1], "]]"...)))
		}
	}
	date := p.born
	if len(date) == 8 {
		date = date[:4] + min(date[4:6], date[6:]) + max(date[4:6], date[6:])
	}
	for _, n := range p.names {
		first, last := strings.Join(n.given, ""), strings.Join(n.family, "")
		// Names alone are too common, and a wrong date is seldom wrong in both halves.
		add("names and year", min(first, last), max(first, last), prefix(date, 4))
		add("names and day", min(first, last), max(first, last), date[min(4, len(date)):])
		for _, word := range append([]string{first, last}, n.family...) {
			if significant(word) {
				add("born", date, prefix(word, 3))
			}
		}
		for _, place := range p.places {
			add("house", place.postal, place.number, prefix(first, 1))
		}
	}
	for _, place := range p.places {
		add("born at", date, place.postal)
	}
	for _, contact := range p.contacts {
		add("contact", contact, prefix(date, 4))
	}
	for _, number := range p.ssns {
		if len(number) > 4 {
			add("ssn", number)
		}
	}
	for _, id := range p.identifiers {
		add("identifier", id.Key())
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// appendQuoted is strconv.AppendQuote, at less cost for text that needs no escape.
func appendQuoted(out []byte, text string) []byte {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		return strconv.AppendQuote(out, text)
	}
	return append(append(append(out, '"'), text...), '"')
}

// Digest is equal for Demographics that differ in spelling and punctuation only.
func Digest(d Demographics) string { return digest(18, fmt.Appendf(nil, "%q", []any{*newProfile(d)})) }

func digest(size int, text []byte) string {
	sum := sha256.Sum256(text)
	return base64.RawURLEncoding.EncodeToString(sum[:size])
}
