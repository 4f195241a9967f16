// Package exchange is what the handlers of all interactions share while they
// serve one client request.
package exchange

import (
	"crypto/sha256"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Exchange is one client request on its way through the gateway.
type Exchange struct {
	Caller *caller.Caller
	Judge  *enforce.Judge
	Server *upstream.Server
	// Public is the gateway's base URL, as this client knows it.
	Public string
	// Bases are all the local bases, with Public last.
	Bases fhir.Bases
	// Header goes with every request that is made for the client.
	Header  http.Header
	Conceal bool
	// Piecewise allows an Answer in Pieces.
	Piecewise bool
	// Access is what every event of this request has in common.
	Access   audit.Access
	Recorder Recorder
	Processing

	ledger    ledger
	responses []*upstream.Response
	buffers   [][]byte
}

// Answer is a decided response. The FHIR server's address may still be in it.
type Answer struct {
	Status int
	Header http.Header
	// Body is a resource in JSON, unless Header has a Content-Type.
	Body []byte
	// Pieces yields a large Body instead, cut between JSON values. Each piece is
	// valid until the next. It spares holding the whole twice.
	Pieces iter.Seq[[]byte]
	// Stream writes the body instead. Until its first write it may still fail cleanly.
	Stream func(io.Writer) error
}

// Owner stands for the caller in what is kept for them between requests.
func (e *Exchange) Owner() string {
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "%q %q %q", e.Caller.Issuer, e.Caller.User.Tenant, e.Caller.Subject)))
}

// Recycle has a response's memory used again once the client has its answer.
func (e *Exchange) Recycle(res *upstream.Response) { e.responses = append(e.responses, res) }

// Own does the same for a slice from package buffer.
func (e *Exchange) Own(b []byte) []byte {
	e.buffers = append(e.buffers, b)
	return b
}

// Release gives the memory back. No Answer made so far may be used afterwards.
func (e *Exchange) Release() {
	for _, res := range e.responses {
		res.Release()
	}
	for _, b := range e.buffers {
		buffer.Put(b)
	}
	e.responses, e.buffers = nil, nil
}

// Headers are those of the server's that describe a released resource.
func (e *Exchange) Headers(from http.Header) http.Header {
	header := make(http.Header, 8)
	for _, name := range [...]string{"Etag", "Last-Modified"} {
		if values := from[name]; values != nil {
			header[name] = values
		}
	}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if values := from[name]; values != nil {
			if ref, ok := fhir.ParseReference(values[0]); ok && ref.ID != "" {
				header[name] = []string{e.Public + "/" + ref.Path()}
			}
		}
	}
	return header
}

// Missing is the answer for a resource that is not there.
func Missing(key string) error {
	return fhir.Refuse(http.StatusNotFound, "not-found", "%s is not known.", key)
}

// Withheld is the answer to a direct read of a withheld resource.
func (e *Exchange) Withheld(key string, verdict enforce.Verdict) error {
	switch {
	case e.Conceal:
		return Missing(key)
	case verdict.Reason == enforce.ReasonUnattributed:
		return fhir.Forbidden(verdict.Reason, "%s is withheld: it could be a patient's, and the gateway cannot tell whose.", key)
	}
	// Which Consent withholds it, and how, is the patient's business.
	return fhir.Forbidden("withheld", "%s is withheld from this caller by a patient's Consent or the site's policy.", key).
		Because(reason(strings.Clone(verdict.Reason)))
}

type reason string

func (r reason) Error() string { return string(r) }
