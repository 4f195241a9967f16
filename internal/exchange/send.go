package exchange

import (
	"context"
	"net/http"

	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Processing is what the site's processors need of an Exchange.
type Processing struct{}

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
	return e.Server.Do(ctx, e.For(req))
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
