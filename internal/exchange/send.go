package exchange

import (
	"context"
	"net/http"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/upstream"
	"github.com/consentgate/consentgate/processor"
)

// Processing is the site's processors. The zero value has none.
type Processing struct {
	RequestSteps  []processor.RequestStep
	ResponseSteps []processor.ResponseStep

	// These stand in for features that the FHIR server lacks, so they act where it would.

	// SortLimit and EverythingLimit, if not zero, are how many entries the gateway
	// gathers to sort by date, and for a Patient's $everything.
	SortLimit, EverythingLimit int
	// Transact, if set, sends a transaction whose writes have been checked. It has no rollback.
	Transact func(context.Context, *Exchange, upstream.Request) (*upstream.Response, error)

	// Respond is set during an interaction whose answers pass the ResponseSteps.
	Respond func(context.Context, *upstream.Response) (*upstream.Response, error)
}

// Forward is the request to the FHIR server that stands for r. Only the headers
// named here pass, so no other can change what the server does or returns.
func Forward(r *interaction.Request) upstream.Request {
	header := http.Header{}
	for _, name := range [...]string{"Cache-Control", "Accept-Language"} {
		if values := r.Header[name]; values != nil {
			header[name] = values
		}
	}
	if value, _ := r.Preference("handling"); value == "strict" || value == "lenient" {
		header.Add("Prefer", "handling="+value)
	}
	if value, _ := r.Preference("return"); r.Method != http.MethodGet &&
		(value == "minimal" || value == "representation" || value == "OperationOutcome") {
		header.Add("Prefer", "return="+value)
	}
	return upstream.Request{Method: r.Method, URL: r.Path, Header: header, Body: r.Body}
}

// For adds what goes with every request that is made for the client.
func (e *Exchange) For(req upstream.Request) upstream.Request {
	if req.Header == nil {
		req.Header = http.Header{}
	}
	for name, values := range e.Header {
		req.Header[name] = values
	}
	return req
}

// Do makes a request for the client.
func (e *Exchange) Do(ctx context.Context, req upstream.Request) (*upstream.Response, error) {
	if e.Transact != nil && req.URL == "" && req.Method == http.MethodPost && gjson.GetBytes(req.Body, "type").Str == "transaction" {
		return e.Transact(ctx, e, req)
	}
	res, err := e.Server.Do(ctx, e.For(req))
	if err != nil || e.Respond == nil {
		return res, err
	}
	return e.Respond(ctx, res)
}

// Send makes a request for the client. An answer that is not a success comes
// back as a *Failure.
func (e *Exchange) Send(ctx context.Context, req upstream.Request) (*upstream.Response, error) {
	res, err := e.Do(ctx, req)
	if err != nil {
		return nil, err
	}
	if !res.OK() {
		return nil, e.Failed(ctx, res, false)
	}
	return res, nil
}
