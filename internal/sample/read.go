package sample

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
)

// instance returns the resource, or the version of it, that the path names.
func (s *Server) instance(c *call) (*version, error) {
	key := c.part(0) + "/" + c.part(1)
	r := s.records[key]
	if r == nil {
		return nil, fail(404, "%s is not known", key)
	}
	v := r.latest()
	if c.part(2) == "_history" {
		n, _ := strconv.Atoi(c.part(3))
		if n < 1 || n > len(r.versions) {
			return nil, fail(404, "%s has no version %s", key, c.part(3))
		}
		v = r.versions[n-1]
	}
	if v.body == nil {
		return nil, fail(410, "%s was deleted", key)
	}
	return v, nil
}

func (s *Server) read(c *call) (*reply, error) {
	v, err := s.instance(c)
	if err != nil {
		return nil, err
	}
	if v.hasTag(c.header.Get("If-None-Match")) {
		return &reply{status: 304, version: v}, nil
	}
	if v.typ == "Binary" && !c.query.Has("_format") && !isFHIR(c.header.Get("Accept")) {
		data, err := base64.StdEncoding.DecodeString(field(v.body, "data"))
		if err != nil {
			return nil, fail(500, "the data of %s is not base64", v.key)
		}
		h := http.Header{"Content-Type": {cmp.Or(field(v.body, "contentType"), "application/octet-stream")}}
		if context := field(v.body, "securityContext.reference"); context != "" {
			h.Set("X-Security-Context", context)
		}
		return &reply{status: 200, version: v, header: h, body: data}, nil
	}
	cut, err := cutter(c.query)
	if err != nil {
		return nil, err
	}
	return &reply{status: 200, version: v, body: cut(v.body, true)}, nil
}

func isFHIR(mediaTypes string) bool {
	return strings.Contains(mediaTypes, fhir.MediaType) || strings.Contains(mediaTypes, "application/json")
}

// hasTag reports whether an If-Match or If-None-Match list names the version.
func (v *version) hasTag(list string) bool {
	return v != nil && slices.ContainsFunc(strings.Split(list, ","), func(tag string) bool {
		tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`)
		return tag == "*" || tag == strconv.Itoa(v.number)
	})
}

func (s *Server) history(c *call) (*reply, error) {
	log, typ := s.log, c.part(0)
	switch {
	case len(c.path) == 3:
		r := s.records[typ+"/"+c.part(1)]
		if r == nil {
			return nil, fail(404, "%s/%s is not known", typ, c.part(1))
		}
		log = r.versions
	case s.opts.NoHistory:
		return nil, fail(404, "this server has no type or system history")
	}
	wanted, err := s.narrowing(c)
	if err != nil {
		return nil, err
	}
	l := &listing{kind: "history", query: c.query}
	for _, v := range slices.Backward(log) {
		if (len(c.path) == 1 || v.typ == typ) && wanted(v) {
			l.found = append(l.found, v)
		}
	}
	return s.list(c, l)
}

func (s *Server) meta(c *call) (*reply, error) {
	v, err := s.instance(c)
	if err != nil {
		return nil, err
	}
	return ok(fmt.Appendf(nil, `{"resourceType":"Parameters","parameter":[{"name":"return","valueMeta":%s}]}`,
		gjson.GetBytes(v.body, "meta").Raw))
}
