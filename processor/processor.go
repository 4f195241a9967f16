// Package processor is the interface for a site's own steps around each FHIR
// interaction.
//
// A processor is a Caddy module in Namespace that is a RequestStep, a
// ResponseStep or both. Steps run in the configured order, and for many requests
// at once. They stand inside the gateway's checks: a request that a step has
// changed is checked like a client's, and what a step returns is filtered and
// audited like the FHIR server's answer.
//
// An error from a step gives the client a 500. Its text goes to the log, so it
// must hold no patient data.
package processor

import (
	"context"
	"net/http"
	"net/url"

	"github.com/consentgate/consentgate/internal/fhir"
)

// Namespace is the Caddy namespace of processors. The Caddyfile's
// `processor NAME` is the module Namespace + "." + NAME.
const Namespace = "http.handlers.fhir_consent.processors"

// RequestStep runs before the FHIR server is asked.
type RequestStep interface {
	// ProcessRequest may change req. If it returns a Response, that is the answer:
	// no later step of either kind runs, and the server is not asked.
	//
	// It runs for a batch or transaction as a whole, and then for each entry as
	// if that had come alone. For a later page of a search it may still answer,
	// but its changes are ignored, since the search is under way.
	ProcessRequest(ctx context.Context, req *Request) (*Response, error)
}

// ResponseStep runs on what comes back.
type ResponseStep interface {
	// ProcessResponse may change res. If it returns a Response, that takes the
	// place of res, and no later step runs on it.
	//
	// For a read, search or operation it runs on each answer of the server that
	// the interaction needs, without the resources that are withheld. What it
	// leaves is judged again, so a resource must still say whose it is.
	// For a write that succeeded it runs once, after the consent index has seen
	// what was stored.
	ProcessResponse(ctx context.Context, req *Request, res *Response) (*Response, error)
}

// Request is one FHIR interaction.
type Request struct {
	// Method is GET for every search, and for HEAD.
	Method string
	// Path is below the FHIR base, as in "Patient/1".
	Path  string
	Query url.Values
	// Header is the client's, without its credentials. Only FHIR's own headers,
	// such as If-Match and Prefer, go on to the server.
	Header http.Header
	// Body is JSON if it is a resource, even one that came as XML.
	Body []byte

	// The rest is for reading. The gateway brings it up to date after each step.

	// Interaction is a code of FHIR's restful-interaction system, such as "read",
	// "search-type", "create", "transaction" or "operation".
	Interaction string
	// Type and ID are those in Path, if it has them.
	Type, ID string
	Caller   Caller
	// Get makes a GET below the base, such as "Patient/1", as the caller. It is
	// checked, filtered and audited, and passes no step. A refusal is a Response.
	// It is nil in a ResponseStep, and is not for concurrent use.
	Get func(ctx context.Context, target string) *Response
}

// Caller is who is asking. The values in Claims are shared between requests, and
// must not be changed.
type Caller struct {
	Issuer, Subject string
	Roles           []string
	Claims          map[string]any
}

// Response is an answer to a Request.
type Response struct {
	Status int
	// Of Header, the client gets ETag, Last-Modified, Location, Content-Location
	// and Retry-After.
	Header http.Header
	// Body is a resource in JSON, or empty.
	Body []byte
}

// Refuse is a Response with an OperationOutcome that shows the message.
func Refuse(status int, message string) *Response {
	return &Response{Status: status, Header: http.Header{}, Body: fhir.Refuse(status, "processor", "%s", message).Outcome()}
}
