package sample

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// object is JSON whose member order does not matter.
type object = map[string]any

// encode is only given values that JSON can hold.
func encode(v any) []byte {
	var b strings.Builder
	e := json.NewEncoder(&b)
	e.SetEscapeHTML(false)
	if err := e.Encode(v); err != nil {
		panic(err)
	}
	return []byte(strings.TrimSuffix(b.String(), "\n"))
}

// parseResource checks and compacts a resource. An empty want takes any type.
func parseResource(body []byte, want string) ([]byte, error) {
	var b bytes.Buffer
	if err := json.Compact(&b, bytes.TrimPrefix(body, []byte("\ufeff"))); err != nil {
		return nil, fail(400, "the resource is not JSON: %v", err)
	}
	body = b.Bytes()
	switch typ, meta := field(body, "resourceType"), gjson.GetBytes(body, "meta"); {
	case want != "" && typ != want:
		return nil, fail(400, "resourceType is %q, not %q", typ, want)
	case want == "" && !r4.IsType(typ):
		return nil, fail(400, "resourceType %q is not an R4 type", typ)
	case meta.Exists() && !meta.IsObject():
		return nil, fail(400, "meta is not an object")
	}
	return body, nil
}

func field(body []byte, path string) string { return gjson.GetBytes(body, path).Str }

// set returns a changed copy. sjson fails only on a malformed path, and the
// paths here are constants.
func set(body []byte, path string, value any) []byte {
	body, _ = sjson.SetBytes(body, path, value)
	return body
}

// ensureMember adds a missing member where servers put it; sjson would add it last.
func ensureMember(body []byte, after, name, raw string) []byte {
	if gjson.GetBytes(body, name).Exists() {
		return body
	}
	r := gjson.GetBytes(body, after)
	end := r.Index + len(r.Raw)
	return slices.Concat(body[:end], []byte(`,"`+name+`":`+raw), body[end:])
}

// mapStrings passes the value of every string member called name through
// change. In compact JSON the marker cannot start inside a string's text, where
// quotes are escaped.
func mapStrings(body []byte, name string, change func(string) string) []byte {
	marker := []byte(`"` + name + `":"`)
	var out []byte
	copied := 0
	for at := 0; ; {
		i := bytes.Index(body[at:], marker)
		if i < 0 {
			break
		}
		start := at + i + len(marker) - 1
		for at = start + 1; at < len(body)-1 && body[at] != '"'; at++ {
			if body[at] == '\\' {
				at++
			}
		}
		old := gjson.ParseBytes(body[start : at+1]).Str
		if changed := change(old); changed != old {
			out = append(append(out, body[copied:start]...), encode(changed)...)
			copied = at + 1
		}
	}
	if out == nil {
		return body
	}
	return append(out, body[copied:]...)
}
