package sample

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// A call is one interaction, sent alone or as an entry of a Bundle.
type call struct {
	method string
	base   string
	path   []string
	query  url.Values
	header http.Header
	body   []byte
}

// newCall takes the path below the base.
func newCall(method, base, path, query string, header http.Header, body []byte) (*call, error) {
	values, err := url.ParseQuery(query)
	if err != nil {
		return nil, fail(400, "the query is malformed: %v", err)
	}
	if method == http.MethodHead {
		method = http.MethodGet
	}
	return &call{method, base, strings.Split(strings.Trim(path, "/"), "/"), values, header, body}, nil
}

// part returns a segment of the path, or "" past its end.
func (c *call) part(i int) string {
	if i < len(c.path) {
		return c.path[i]
	}
	return ""
}

// shape is the path with T in place of each type and id in place of each id.
func (c *call) shape() string {
	parts := make([]string, len(c.path))
	for i, p := range c.path {
		switch {
		case i%2 == 0 && r4.IsType(p), i == 2 && p == "*":
			p = "T"
		case i > 0 && validID.MatchString(p):
			p = "id"
		case p == "T":
			p = "unknown"
		}
		parts[i] = p
	}
	return strings.Join(parts, "/")
}

func (c *call) prefers(preference string) bool {
	return strings.Contains(strings.Join(c.header.Values("Prefer"), ","), preference)
}
