// Package rewrite puts the gateway's address where the FHIR server's stood.
package rewrite

import (
	"bytes"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/simd"
)

// Rewriter knows the addresses of one FHIR server.
type Rewriter struct {
	addresses []address
}

type address struct {
	host    []byte
	hasPort bool
	paths   [2][]byte // as written, and with JSON's escaped slashes
}

// New takes the server's base URL, then its aliases.
func New(bases fhir.Bases) *Rewriter {
	r := &Rewriter{}
	for _, base := range bases {
		scheme, rest, _ := strings.Cut(base, "://")
		host, path, hasPath := strings.Cut(rest, "/")
		if hasPath {
			path = "/" + path
		}
		paths := [2][]byte{[]byte(path), []byte(strings.ReplaceAll(path, "/", `\/`))}
		r.addresses = append(r.addresses, address{[]byte(host), strings.LastIndex(host, ":") > strings.LastIndex(host, "]"), paths})
		if bare, ok := strings.CutSuffix(host, map[string]string{"http": ":80", "https": ":443"}[scheme]); ok && bare != host {
			r.addresses = append(r.addresses, address{[]byte(bare), false, paths})
		}
	}
	return r
}

// Outbound rewrites text for a client whose base URL is public. It returns text
// itself when there is nothing to change.
//
// A host with a port is replaced wherever it stands. One without is replaced
// only as part of the base URL, since identifier systems often share a
// hospital's domain.
func (r *Rewriter) Outbound(text []byte, public string) []byte {
	for _, a := range r.addresses {
		text = a.replace(text, public)
	}
	return text
}

func (a address) replace(text []byte, public string) []byte {
	var out []byte
	done := 0
	for from := 0; ; {
		i := simd.Index(text[from:], a.host)
		if i < 0 {
			break
		}
		start, end := from+i, from+i+len(a.host)
		from = end
		schemeStart := scheme(text, start)
		if schemeStart == start && inName(text, start-1) && !escapeEndsAt(text, start) || inName(text, end) {
			continue
		}
		_, publicHost, _ := strings.Cut(public, "://")
		publicHost, _, _ = strings.Cut(publicHost, "/")
		replacement := publicHost
		if pathEnd, ok := a.path(text, end); ok && schemeStart < start && schemeStart >= done {
			start, end, replacement = schemeStart, pathEnd, public
		} else if !a.hasPort {
			continue
		}
		if out == nil {
			out = make([]byte, 0, len(text)+len(text)/16+len(public))
		}
		out = append(append(out, text[done:start]...), replacement...)
		done, from = end, end
	}
	if out == nil {
		return text
	}
	return append(out, text[done:]...)
}

// path reports where the base path ends, if it stands at i.
func (a address) path(text []byte, i int) (int, bool) {
	for _, path := range a.paths {
		if end := i + len(path); bytes.HasPrefix(text[i:], path) && !inName(text, end) && !startsPort(text, end) {
			return end, true
		}
	}
	return 0, false
}

// scheme is where the scheme before a host begins, or host if there is none.
func scheme(text []byte, host int) int {
	for _, prefix := range [...]string{"http://", "https://", `http:\/\/`, `https:\/\/`} {
		if bytes.HasSuffix(text[:host], []byte(prefix)) {
			return host - len(prefix)
		}
	}
	return host
}

// escapeEndsAt reports whether the letter before i belongs to \n, \t or %2F.
func escapeEndsAt(text []byte, i int) bool {
	return i >= 2 && text[i-2] == '\\' && text[i-1] != 'u' || i >= 3 && text[i-3] == '%'
}

func startsPort(text []byte, i int) bool {
	return i+1 < len(text) && text[i] == ':' && text[i+1]-'0' <= 9
}

// inName reports whether the byte at i would continue a host or a path segment.
func inName(text []byte, i int) bool {
	if i < 0 || i >= len(text) {
		return false
	}
	if text[i] == '.' {
		return i+1 < len(text) && text[i+1] != '.' && inName(text, i+1) // or it ends a sentence
	}
	c := text[i]
	return (c|0x20)-'a' < 26 || c-'0' <= 9 || c == '-' || c == '_'
}

// Inbound rewrites the references of a written resource that stand under the
// gateway's base, which the server would take for foreign ones.
func Inbound(body []byte, root scan.Resource, public string) []byte {
	type edit struct {
		start, end int
		text       string
	}
	var edits []edit
	for ref := range root.References {
		if rest, ok := strings.CutPrefix(ref.Text(), public+"/"); ok {
			start, end := ref.Offsets()
			if _, isReference := fhir.ParseReference(rest); isReference && bytes.HasSuffix(bytes.TrimRight(body[:start], " \t\r\n:"), []byte(`"reference"`)) {
				edits = append(edits, edit{start, end, fhir.Quote(rest)})
			}
		}
	}
	if len(edits) == 0 {
		return body
	}
	slices.SortFunc(edits, func(a, b edit) int { return a.start - b.start })
	var out []byte
	done := 0
	for _, e := range edits {
		out = append(append(out, body[done:e.start]...), e.text...)
		done = e.end
	}
	return append(out, body[done:]...)
}
