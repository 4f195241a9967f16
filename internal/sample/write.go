package sample

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"

	jsonpatch "github.com/evanphx/json-patch/v5"
)

// resource returns the body of a create or update, with raw bytes wrapped in a Binary.
func (c *call) resource() ([]byte, error) {
	contentType := c.header.Get("Content-Type")
	isBinary := field(c.body, "resourceType") == "Binary" && (contentType == "" || isFHIR(contentType))
	if c.part(0) == "Binary" && !isBinary {
		body := fmt.Appendf(nil, `{"resourceType":"Binary","id":%q,"contentType":%s}`,
			c.part(1), encode(cmp.Or(contentType, "application/octet-stream")))
		if context := c.header.Get("X-Security-Context"); context != "" {
			body = set(body, "securityContext.reference", context)
		}
		return set(body, "data", base64.StdEncoding.EncodeToString(c.body)), nil
	}
	if strings.Contains(contentType, "xml") {
		return nil, fail(415, "this server speaks JSON only")
	}
	return parseResource(c.body, c.part(0))
}

func written(v *version) (*reply, error) {
	return &reply{status: v.status, version: v, wrote: true}, nil
}

// only returns the one resource that a condition finds, or nil if there is none.
func (s *Server) only(base, typ string, condition url.Values) (*version, error) {
	found, err := s.newQuery(base).findSome(typ, condition)
	switch {
	case err != nil:
		return nil, err
	case len(found) > 1:
		return nil, fail(412, "the condition matches %d resources", len(found))
	case len(found) == 1:
		return found[0], nil
	}
	return nil, nil
}

// target returns what an update, patch or delete acts on, or nil if there is
// nothing yet, and checks If-Match.
func (s *Server) target(c *call) (v *version, err error) {
	if id := c.part(1); id != "" {
		v = s.current(c.part(0) + "/" + id)
	} else if v, err = s.only(c.base, c.part(0), c.query); err != nil {
		return nil, err
	}
	if want := c.header.Get("If-Match"); want != "" && !v.hasTag(want) {
		return nil, fail(412, "%s is not the current version", want)
	}
	return v, nil
}

func (s *Server) create(c *call) (*reply, error) {
	body, err := c.resource()
	if err != nil {
		return nil, err
	}
	if condition := c.header.Get("If-None-Exist"); condition != "" {
		// Some clients send a whole URL.
		if before, after, found := strings.Cut(condition, "?"); found && !strings.Contains(before, "=") {
			condition = after
		}
		values, err := url.ParseQuery(condition)
		if err != nil {
			return nil, fail(400, "If-None-Exist is malformed: %v", err)
		}
		if v, err := s.only(c.base, c.part(0), values); err != nil {
			return nil, err
		} else if v != nil {
			return &reply{status: 200, version: v, wrote: true}, nil
		}
	}
	return written(s.write(c.method, c.part(0), "", body))
}

func (s *Server) update(c *call) (*reply, error) {
	body, err := c.resource()
	if err != nil {
		return nil, err
	}
	v, err := s.target(c)
	if err != nil {
		return nil, err
	}
	id, want := field(body, "id"), c.part(1)
	if want == "" && v != nil {
		id, want = cmp.Or(id, v.id), v.id
	}
	switch {
	case want != "" && id != want:
		return nil, fail(400, "the resource's id is %q, not %q", id, want)
	case id != "" && !validID.MatchString(id):
		return nil, fail(400, "%q is not a valid id", id)
	case v == nil && s.current(c.part(0)+"/"+id) != nil:
		return nil, fail(409, "%s/%s exists and does not match the condition", c.part(0), id)
	}
	return written(s.write(c.method, c.part(0), id, body))
}

func (s *Server) patch(c *call) (*reply, error) {
	v, err := s.target(c)
	if err != nil {
		return nil, err
	}
	if v == nil {
		return nil, fail(404, "there is no such %s to patch", c.part(0))
	}
	body := c.body
	// In a Bundle, a JSON Patch travels in a Binary.
	if field(body, "resourceType") == "Binary" {
		if body, err = base64.StdEncoding.DecodeString(field(body, "data")); err != nil {
			return nil, fail(400, "the patch is not base64")
		}
	}
	patch, err := jsonpatch.DecodePatch(body)
	if err != nil {
		return nil, fail(400, "the body is not a JSON Patch: %v", err)
	}
	if body, err = patch.ApplyWithOptions(v.body, &jsonpatch.ApplyOptions{AccumulatedCopySizeLimit: maxBody}); err != nil {
		return nil, fail(422, "the patch does not apply: %v", err)
	}
	if body, err = parseResource(body, v.typ); err != nil {
		return nil, err
	}
	if field(body, "id") != v.id {
		return nil, fail(400, "a patch cannot change the id")
	}
	return written(s.write(c.method, v.typ, v.id, body))
}

func (s *Server) delete(c *call) (*reply, error) {
	v, err := s.target(c)
	if err != nil {
		return nil, err
	}
	if v != nil {
		v = s.write(c.method, v.typ, v.id, nil)
	}
	return &reply{status: 204, version: v}, nil
}
