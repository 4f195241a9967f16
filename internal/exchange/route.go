package exchange

import (
	"context"
	"net/http"
)

// Route is a service of the gateway's own, beside the FHIR API. The gateway
// authenticates, checks the roles, reads the body and writes the answer.
type Route struct {
	// Pattern is as http.ServeMux takes it, with a method.
	Pattern string
	// Roles are those of which the caller needs one.
	Roles []string
	// Public routes take no credentials of the gateway's. Their Call has no Caller and no Judge.
	Public bool
	// Audit is the kind of event that a call leaves, unless it says otherwise with
	// Call.Audit. A Public route without one leaves none.
	Audit string
	// Changes is set for a Route that changes something though its method is GET.
	Changes bool
	// Fault, if set, puts errors in the form that the Route's clients expect.
	Fault func(error) *Answer
	// MaxBody lowers the limit on the request's size, if it is not zero.
	MaxBody int64
	Serve   func(ctx context.Context, call Call) (*Answer, error)
}

// Call is a request to a Route.
type Call struct {
	*Exchange
	Request *http.Request
	// Body is decompressed, and otherwise as it was sent.
	Body []byte
	// Origin is the gateway's URL without the FHIR base path.
	Origin string
}
