package gateway

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/processor"
)

// pipeline is the way of every request under the base path.
func (g *Gateway) pipeline(ctx context.Context, e *exchange.Exchange, hr *http.Request, path string, out *reply) (*exchange.Answer, error) {
	r, err := g.receive(e, hr, path, out)
	if err == nil && r.Kind == interaction.Capabilities {
		return g.capabilities(ctx, r)
	}
	var cursor *search.Cursor
	var answer *exchange.Answer
	if err == nil {
		cursor, err = g.admit(ctx, e, r)
	}
	var own *processor.Response
	if err == nil && e.RequestSteps != nil {
		own, _, err = g.requestSteps(ctx, e, r, cursor)
	}
	if own != nil {
		answer, err = g.screen(ctx, e, r, own)
		return answer, cmp.Or(e.Record(ctx, r, answer, err), err)
	}
	if err == nil && (r.Writes() || r.Bundled() || r.Kind == interaction.Operation && r.Method != http.MethodGet) {
		if err := g.recorder.beforeChange(ctx, e); err != nil {
			return nil, err
		}
	}
	if err == nil {
		answer, err = g.respond(ctx, e, r, cursor)
	}
	return record(ctx, e, r, answer, err)
}

// record audits an outcome. Without its event, nothing is released.
func record(ctx context.Context, e *exchange.Exchange, r *interaction.Request, answer *exchange.Answer, failure error) (*exchange.Answer, error) {
	if failure == nil && r != nil && r.Bundled() {
		return answer, nil // each entry has its own event
	}
	err := e.Record(ctx, r, answer, failure)
	if err != nil && failure == nil && r != nil && r.Writes() {
		answer.Body = nil // the event waits, and an error would have the write sent again
		return answer, nil
	}
	return answer, cmp.Or(err, failure)
}

// receive finds out who is asking, and for what. It returns the interaction, if
// that is known, even with an error.
func (g *Gateway) receive(e *exchange.Exchange, hr *http.Request, path string, out *reply) (*interaction.Request, error) {
	out.negotiate(hr.URL.Query())
	r, err := interaction.Classify(hr.Method, path, hr.URL.RawQuery, hr.Header)
	// Clients read the CapabilityStatement to learn how to sign in.
	if public := path == "/metadata" && hr.Header["Authorization"] == nil; !public {
		err = cmp.Or(g.authenticate(e, hr), err)
	}
	if err == nil && r.Method != http.MethodGet {
		err = g.attach(e, r, hr)
		out.negotiate(r.Query) // a form can hold _format
	}
	if err == nil && out.unacceptable && r.Type != "Binary" && !strings.HasPrefix(r.Operation, "$export") {
		err = fhir.Refuse(http.StatusNotAcceptable, "format", "The gateway answers in application/fhir+json or application/fhir+xml.")
	}
	return r, err
}

func (g *Gateway) dispatch(ctx context.Context, e *exchange.Exchange, r *interaction.Request, cursor *search.Cursor) (*exchange.Answer, error) {
	switch {
	case r.Bundled():
		return g.bundle(ctx, e, r)
	case r.Writes():
		return g.writer.Write(ctx, e, r)
	case r.Kind == interaction.Read || r.Kind == interaction.VRead:
		return read(ctx, e, r)
	case r.Kind == interaction.Operation:
		return g.operation(ctx, e, r, cursor)
	case r.Kind == interaction.HistoryInstance:
		if err := instanceExists(ctx, e, r); err != nil {
			return nil, err
		}
	}
	return g.searcher.Search(ctx, e, r, cursor)
}
