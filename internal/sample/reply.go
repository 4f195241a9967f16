package sample

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
)

// A reply is the answer to a call.
type reply struct {
	status  int
	header  http.Header
	body    []byte
	version *version // the resource read or written, if there is one
	wrote   bool     // the body is still to be made from version; see content
}

func ok(body []byte) (*reply, error) { return &reply{status: 200, body: body}, nil }

// content is late because a transaction rewrites references after its writes.
func (r *reply) content(c *call) []byte {
	switch {
	case !r.wrote:
		return r.body
	case c.prefers("return=minimal"):
		return nil
	case c.prefers("return=OperationOutcome"):
		return outcome("information", "informational", "stored as "+r.version.location())
	}
	return r.version.body
}

// A fault is an error with an HTTP status.
type fault struct {
	error
	status int
}

func (f fault) Unwrap() error { return f.error }

func fail(status int, format string, args ...any) error {
	return fault{fmt.Errorf(format, args...), status}
}

var issueCodes = map[int]string{
	400: "invalid", 404: "not-found", 406: "not-supported", 410: "deleted",
	412: "conflict", 413: "too-long", 415: "not-supported",
}

func refusal(err error) *reply {
	f := fault{status: 400}
	errors.As(err, &f)
	return &reply{status: f.status, body: outcome("error", cmp.Or(issueCodes[f.status], "processing"), err.Error())}
}

func outcome(severity, code, text string) []byte {
	return fmt.Appendf(nil, `{"resourceType":"OperationOutcome","issue":[{"severity":%q,"code":%q,"diagnostics":%s}]}`,
		severity, code, encode(text))
}
