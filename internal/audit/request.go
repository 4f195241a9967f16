package audit

import (
	"encoding/base64"
	"net/url"
	"strings"
)

const (
	maxRequest        = 16 << 10
	maxPatientRequest = 2 << 10 // it is repeated for each patient
	mask              = "*"
	cut               = "..."
)

// query writes the entity that holds the request.
func (e *encoder) query(p *Patient) {
	t := &e.out
	t.raw(`{"type":` + entityType + `2"},"role":` + objectRole + `24"},"query":"`)
	if start := len(*t); p.Key != "" && e.commonQuery != nil {
		t.copy(e.commonQuery)
	} else if *t = base64.StdEncoding.AppendEncode(*t, e.requestFor(p)); p.Key != "" && !e.personal {
		e.commonQuery = (*t)[start:]
	}
	t.raw(`"},`)
}

// requestFor returns the request as p's event may show it. No event shows a
// credential. A patient's event shows only values that cannot name someone
// else; which other patients a request names cannot be told from its results.
func (e *encoder) requestFor(p *Patient) []byte {
	request := known(e.access.Request)
	tooLong := len(request) > maxRequest
	if tooLong {
		request = request[:maxRequest]
	}
	e.whole = e.whole || p.Key == ""
	path, rest := cutAny(request, "?&\n")
	e.request = e.request[:0]
	e.appendPath(p, path)
	for rest != "" {
		if p.Key != "" && len(e.request) > maxPatientRequest {
			break
		}
		e.request = append(e.request, rest[0])
		var parameter string
		parameter, rest = cutAny(rest[1:], "?&\n")
		e.appendParameter(p, parameter)
	}
	if p.Key != "" && len(e.request) > maxPatientRequest {
		e.request, e.masked, tooLong = e.request[:maxPatientRequest], true, true
	}
	if tooLong {
		e.request = append(e.request, cut...)
	}
	return e.request
}

// cutAny leaves the separator at the start of after.
func cutAny(s, separators string) (before, after string) {
	if i := strings.IndexAny(s, separators); i >= 0 {
		return s[:i], s[i:]
	}
	return s, ""
}

func (e *encoder) appendPath(p *Patient, path string) {
	if p.Key == "" {
		e.request = append(e.request, path...)
		return
	}
	namesPatient := false
	for segment := range strings.SplitAfterSeq(path, "/") {
		word := strings.TrimSuffix(segment, "/")
		if word == "" {
			e.request = append(e.request, segment...)
			continue
		}
		decoded := unescape(word)
		if namesPatient && decoded[0] != '$' && decoded != "_search" && decoded != "_history" && decoded != "status" && !e.isOwn(p, decoded) {
			e.request, e.masked = append(append(e.request, mask...), segment[len(word):]...), true
		} else {
			e.request = append(e.request, segment...)
		}
		namesPatient = decoded == "Patient" || decoded == "optout" || strings.HasSuffix(decoded, " Patient")
	}
}

func (e *encoder) appendParameter(p *Patient, parameter string) {
	name, values, _ := strings.Cut(parameter, "=")
	decoded := unescape(name)
	switch {
	case isCredential(decoded, e.access.Kind):
		e.request = append(append(e.request, name...), "="+mask...)
	case p.Key == "" || parameter == "" || namesNoOne(decoded):
		e.request = append(e.request, parameter...)
	case name == parameter:
		e.request, e.masked = append(e.request, mask...), true
	default:
		e.request = append(append(e.request, name...), '=')
		others := false
		for value := range strings.SplitSeq(values, ",") {
			if e.isOwn(p, unescape(value)) {
				e.request = append(append(e.request, value...), ',')
			} else {
				others = true
			}
		}
		if others {
			e.request, e.masked = append(e.request, mask...), true
		} else {
			e.request = e.request[:len(e.request)-1]
		}
	}
}

func unescape(s string) string {
	if decoded, err := url.QueryUnescape(s); err == nil {
		return decoded
	}
	return s
}

func (e *encoder) isOwn(p *Patient, value string) bool {
	e.personal = true
	_, bare, ok := strings.Cut(p.Key, "|")
	if !ok {
		bare = strings.TrimPrefix(p.Key, "Patient/")
	}
	return value == p.Key || value == bare
}

func isCredential(name, kind string) bool {
	name = strings.ToLower(strings.TrimSpace(name))
	for _, ending := range [...]string{"token", "secret", "assertion", "password", "authorization", "apikey", "api_key", "api-key"} {
		if strings.HasSuffix(name, ending) {
			return true
		}
	}
	return kind == Token && (name == "code" || name == "code_verifier")
}

// namesNoOne is true of parameters that choose a kind of data or the shape of
// the answer.
func namesNoOne(name string) bool {
	switch name {
	case "_count", "_sort", "_include", "_revinclude", "_include:iterate", "_revinclude:iterate", "_elements", "_summary",
		"_total", "_format", "_pretty", "_type", "_since", "_at", "_lastUpdated", "_offset", "_outputFormat",
		"category", "class", "clinical-status", "code", "date", "intent", "status", "type", "grant_type":
		return true
	}
	return false
}
