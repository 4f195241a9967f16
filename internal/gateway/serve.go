package gateway

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/upstream"
)

type handler func(context.Context, *exchange.Exchange, *reply) (*exchange.Answer, error)

// serve runs a handler, and sends its answer or its error.
func (g *Gateway) serve(w http.ResponseWriter, r *http.Request, handle handler) {
	ctx, began := r.Context(), time.Now()
	tab := upstream.TabOf(ctx)
	e := &exchange.Exchange{Server: g.parts.Server, Conceal: g.settings.Conceal, Recorder: g.record, Processing: g.parts.Processing}
	out := &reply{w: w, r: r, rewriter: g.rewriter, fault: exchange.AnswerTo}
	origin, err := g.origin(r)
	e.Public = origin + g.settings.BasePath
	e.Bases, out.public = append(g.parts.Server.Bases(), e.Public), e.Public
	e.Access = audit.Access{
		Kind: "operation", ClientAddress: r.RemoteAddr, RequestID: tab.RequestID, Gateway: e.Public,
		Request: r.Method + " " + origin + r.RequestURI, Revision: g.parts.Policy.Revision(),
	}

	var answer *exchange.Answer
	if err == nil {
		answer, err = handle(ctx, e, out)
	}
	if e.Judge != nil {
		g.parts.Meter.Added(time.Since(began) - tab.Waited())
	}
	if err == nil {
		err = out.send(answer)
	}
	if err != nil {
		g.report(ctx, err)
		if out.started {
			panic(http.ErrAbortHandler) // or the client would take a part for the whole
		}
		_ = out.send(withID(out.fault(err), tab.RequestID)) // it fails only if the client has gone
	}
	e.Release()
}

const requestID = "X-Request-Id"

// identify keeps the client's request id if it is fit for a log, or makes one.
// It goes to the FHIR server, and back to the client.
func identify(w http.ResponseWriter, r *http.Request) string {
	ids := r.Header[requestID]
	if len(ids) != 1 || ids[0] == "" || len(ids[0]) > 200 || strings.ContainsFunc(ids[0], func(c rune) bool { return c <= ' ' || c > '~' }) {
		var random [16]byte
		binary.BigEndian.PutUint64(random[:], rand.Uint64())
		binary.BigEndian.PutUint64(random[8:], rand.Uint64())
		ids = []string{hex.EncodeToString(random[:])}
		r.Header[requestID] = ids
	}
	w.Header()[requestID] = ids
	return ids[0]
}

// withID puts the request id in the errors that people ask an operator about,
// since many clients show a body and no headers. Other errors stay alike
// whatever was withheld.
func withID(answer *exchange.Answer, id string) *exchange.Answer {
	const opening = `{"resourceType":"OperationOutcome",`
	asked := answer.Status == http.StatusUnauthorized || answer.Status == http.StatusForbidden || answer.Status >= http.StatusInternalServerError
	if asked && fhir.ValidID(id) && bytes.HasPrefix(answer.Body, []byte(opening+`"issue"`)) {
		answer.Body = append([]byte(opening+`"id":"`+id+`",`), answer.Body[len(opening):]...)
	}
	return answer
}

// report logs a Refusal's reason and cause. A client's fault is logged without
// its message, which may quote the request.
func (g *Gateway) report(ctx context.Context, err error) {
	id := upstream.TabOf(ctx).RequestID
	if ctx.Err() != nil {
		return
	}
	if status := exchange.Status(err); status != 0 {
		g.parts.Meter.Refused(status, "upstream-error")
		g.parts.Log.InfoContext(ctx, "passed on an error of the FHIR server", "request_id", id, "status", status)
		return
	}
	r, level := fhir.AsRefusal(err), slog.LevelInfo
	g.parts.Meter.Refused(r.Status, r.Reason)
	attrs := []any{"request_id", id, "status", r.Status, "reason", r.Reason}
	if r.Cause != nil {
		attrs = append(attrs, "cause", r.Cause)
	}
	if r.Status >= http.StatusInternalServerError {
		level, attrs = slog.LevelError, append(attrs, "message", r.Message)
	}
	g.parts.Log.Log(ctx, level, "refused a request", attrs...)
}

// origin is the gateway's URL without a path.
func (g *Gateway) origin(r *http.Request) (string, error) {
	if g.settings.PublicURL != "" {
		return g.settings.PublicURL, nil
	}
	host := r.Host
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr); ok && host == "" {
		host = local.String()
	}
	// The host goes into JSON as it is.
	if strings.ContainsFunc(host, func(c rune) bool { return !fhir.ValidID("a"+string(c)) && !strings.ContainsRune(":[]", c) }) {
		return "", fhir.Invalid("host-invalid", "The Host header is not a host name.")
	}
	if r.TLS != nil {
		return "https://" + host, nil
	}
	return "http://" + host, nil
}
