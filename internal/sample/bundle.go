package sample

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
)

// The Bundle types keep the standard's member order and the resources' bytes.
type bundle struct {
	ResourceType string  `json:"resourceType"`
	Identifier   object  `json:"identifier,omitempty"`
	Type         string  `json:"type"`
	Timestamp    string  `json:"timestamp,omitempty"`
	Total        *int    `json:"total,omitempty"`
	Link         []link  `json:"link,omitempty"`
	Entry        []entry `json:"entry,omitempty"`
}

type link struct {
	Relation string `json:"relation"`
	URL      string `json:"url"`
}

type entry struct {
	FullURL  string          `json:"fullUrl,omitempty"`
	Resource json.RawMessage `json:"resource,omitempty"`
	Search   object          `json:"search,omitempty"`
	Request  object          `json:"request,omitempty"`
	Response *response       `json:"response,omitempty"`
}

type response struct {
	Status       string          `json:"status"`
	Location     string          `json:"location,omitempty"`
	ETag         string          `json:"etag,omitempty"`
	LastModified string          `json:"lastModified,omitempty"`
	Outcome      json.RawMessage `json:"outcome,omitempty"`
}

func (b bundle) reply() (*reply, error) {
	b.ResourceType = "Bundle"
	return ok(encode(b))
}

func newResponse(status int, v *version) *response {
	r := &response{Status: fmt.Sprint(status, " ", http.StatusText(status))}
	if v != nil {
		r.ETag, r.LastModified = v.etag(), v.at.Format(instant)
	}
	return r
}

func (s *Server) bundle(c *call) (*reply, error) {
	body, err := parseResource(c.body, "Bundle")
	if err != nil {
		return nil, err
	}
	kind, entries := field(body, "type"), gjson.GetBytes(body, "entry").Array()
	replies := make([]*reply, len(entries))
	switch kind {
	case "batch":
		for i, e := range entries {
			if replies[i], err = s.perform(c.base, e); err != nil {
				replies[i] = refusal(err)
			}
		}
	case "transaction":
		err := s.atomically(func() error {
			mark := len(s.log)
			if err := s.writeEntries(c.base, entries, replies); err != nil {
				return err
			}
			if err := s.newQuery(c.base).resolveConditions(s.log[mark:], 1); err != nil {
				return err
			}
			return s.performEach(c.base, entries, replies, isRead)
		})
		if err != nil {
			return nil, err
		}
	default:
		return nil, fail(400, "the Bundle's type is %q, not batch or transaction", kind)
	}
	out := bundle{Type: kind + "-response"}
	for _, r := range replies {
		e := entry{Resource: r.content(c), Response: newResponse(r.status, r.version)}
		if r.status >= 400 || r.wrote && c.prefers("return=OperationOutcome") {
			e.Resource, e.Response.Outcome = nil, e.Resource
		}
		if r.wrote {
			e.Response.Location = r.version.location()
		}
		if e.Resource != nil && r.version != nil {
			e.FullURL = c.base + "/" + r.version.key
		}
		out.Entry = append(out.Entry, e)
	}
	return out.reply()
}

var entryHeaders = map[string]string{"ifMatch": "If-Match", "ifNoneMatch": "If-None-Match", "ifNoneExist": "If-None-Exist"}

// perform runs one entry's request.
func (s *Server) perform(base string, e gjson.Result) (*reply, error) {
	request := e.Get("request")
	method, target := request.Get("method").Str, request.Get("url").Str
	path, query, _ := strings.Cut(strings.TrimPrefix(target, base), "?")
	path, err := url.PathUnescape(path)
	if err != nil || method == "" || target == "" || method == http.MethodPost && strings.Trim(path, "/") == "" {
		return nil, fail(400, "the entry has no usable request.method and request.url")
	}
	header := http.Header{"Accept": {fhir.MediaType}}
	for member, name := range entryHeaders {
		header.Set(name, request.Get(member).Str)
	}
	c, err := newCall(method, base, path, query, header, []byte(e.Get("resource").Raw))
	if err != nil {
		return nil, err
	}
	if c.part(0) == "_export" {
		return nil, fail(400, "an export cannot be fetched in a Bundle")
	}
	r, err := s.dispatch(c)
	if err == nil && method == http.MethodHead {
		r.body = nil
	}
	return r, err
}

func isRead(method string) bool { return method == http.MethodGet || method == http.MethodHead }

// performEach runs the entries that have no reply yet and whose method is due.
func (s *Server) performEach(base string, entries []gjson.Result, replies []*reply, due func(method string) bool) (err error) {
	for i, e := range entries {
		if replies[i] == nil && due(e.Get("request.method").Str) {
			if replies[i], err = s.perform(base, e); err != nil {
				return fmt.Errorf("entry %d: %w", i+1, err)
			}
		}
	}
	return nil
}

// writeEntries runs a transaction's writes in the order that the standard
// sets, then links them to each other.
func (s *Server) writeEntries(base string, entries []gjson.Result, replies []*reply) error {
	mark := len(s.log)
	for _, due := range []func(string) bool{
		func(method string) bool { return method == http.MethodDelete },
		func(method string) bool { return method == http.MethodPost },
		func(method string) bool { return !isRead(method) },
	} {
		if err := s.performEach(base, entries, replies, due); err != nil {
			return err
		}
	}
	stored := map[string]string{}
	for i, r := range replies {
		if r != nil && r.wrote {
			stored[entries[i].Get("fullUrl").Str] = r.version.key
		}
	}
	s.relink(s.log[mark:], stored)
	return nil
}

// relink replaces each entry's fullUrl with the key that it was stored under.
// A stored Bundle's references are to its own entries, and stay.
func (s *store) relink(versions []*version, stored map[string]string) {
	delete(stored, "")
	change := func(ref string) string { return cmp.Or(stored[ref], ref) }
	for _, v := range versions {
		if v.typ != "Bundle" {
			v.body = mapStrings(v.body, "reference", change)
			s.index.add(v.record, v.body)
			// Attachments point with url, but so do canonical resources, at themselves.
			v.body = mapStrings(v.body, "url", func(u string) string {
				if strings.HasPrefix(u, "urn:uuid:") && stored[u] != v.key {
					return change(u)
				}
				return u
			})
		}
	}
}

// resolveConditions replaces conditional references in versions that no client
// has seen yet. One that finds nothing, or more than most, stays as written and
// is reported.
func (q *query) resolveConditions(versions []*version, most int) (err error) {
	for _, v := range versions {
		if v.typ == "Bundle" {
			continue
		}
		v.body = mapStrings(v.body, "reference", func(ref string) string {
			typ, search, found := strings.Cut(ref, "?")
			if !found || !r4.IsType(typ) {
				return ref
			}
			if _, searched := q.conditions[ref]; !searched {
				q.conditions[ref] = ""
				if condition, err := url.ParseQuery(search); err == nil {
					if found, _ := q.findSome(typ, condition); len(found) > 0 && len(found) <= most {
						q.conditions[ref] = found[0].key
					}
				}
			}
			if q.conditions[ref] == "" && err == nil {
				err = fail(412, "the reference %q does not match exactly one resource", ref)
			}
			return cmp.Or(q.conditions[ref], ref)
		})
	}
	return err
}
