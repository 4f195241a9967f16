package gateway

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/processor"
)

// requestSteps runs the site's request steps on an admitted request. What they
// change is read and admitted like a client's request, so the write guards and
// the index see what the server will. It returns a step's own answer, if any.
func (g *Gateway) requestSteps(ctx context.Context, e *exchange.Exchange, r *interaction.Request, cursor *search.Cursor) (own *processor.Response, changed bool, err error) {
	if r.Writes() { // package write checks roles, but a step may answer before it does
		if err := needRole(e.Caller, caller.Writer, caller.ConsentRecorder); err != nil {
			return nil, false, err
		}
	}
	get := func(ctx context.Context, target string) *processor.Response { return g.get(ctx, e, target) }
	for _, step := range e.RequestSteps {
		shown := show(e, r)
		req := cloneRequest(shown)
		req.Get = get
		if own, err = runStep(step, func() (*processor.Response, error) { return step.ProcessRequest(ctx, req) }); own != nil || err != nil {
			return own, changed, err
		}
		if cursor != nil || sameRequest(req, shown) {
			continue
		}
		next, err := reread(e, r, req)
		if err != nil {
			return nil, changed, stepFailed(step, err)
		}
		*r, changed = *next, true
		if _, err := g.admit(ctx, e, r); err != nil {
			return nil, changed, err
		}
	}
	return nil, changed, nil
}

// entrySteps is requestSteps for an entry of a Bundle, which it keeps in step with r.
func (g *Gateway) entrySteps(ctx context.Context, e *exchange.Exchange, entry *scan.Entry, r *interaction.Request, cursor *search.Cursor) (*processor.Response, error) {
	own, changed, err := g.requestSteps(ctx, e, r, cursor)
	if own != nil || err != nil || !changed {
		return own, err
	}
	if err := fitsBundle(r); err != nil {
		return nil, err
	}
	text := []byte(`{"resourceType":"Bundle","entry":[{"fullUrl":` + fhir.Quote(entry.FullURL()))
	if r.Resource.Exists() {
		text = append(append(text, `,"resource":`...), r.Body...)
	} else if len(r.Body) > 0 {
		text = fmt.Appendf(text, `,"resource":{"resourceType":"Binary","contentType":%s,"data":"%s"}`,
			fhir.Quote(r.MediaType()), base64.StdEncoding.EncodeToString(r.Body))
	}
	doc, err := scan.Parse(append(text, "}]}"...), e.Server.MaxDepth()+3)
	if err == nil {
		*entry = doc.Entries()[0]
	}
	return nil, err
}

func isSearch(r *interaction.Request) bool {
	return r.Kind == interaction.SearchType || r.Kind == interaction.SearchSystem
}

// show is r as a step sees it. It shares r's query and body.
func show(e *exchange.Exchange, r *interaction.Request) *processor.Request {
	req := &processor.Request{
		Method: r.Method, Path: r.Path, Query: r.Query, Header: http.Header{}, Body: r.Body, Interaction: string(r.Kind), Type: r.Type, ID: r.ID,
		Caller: processor.Caller{Issuer: e.Caller.Issuer, Subject: e.Caller.Subject, Roles: e.Caller.Roles, Claims: e.Caller.Claims},
	}
	for name, values := range r.Header {
		if name != "Authorization" && name != "Cookie" && name != "Content-Encoding" && name != "Content-Length" && values != nil {
			req.Header[name] = values
		}
	}
	switch {
	case isSearch(r):
		req.Method = http.MethodGet
		req.Header.Del("Content-Type")
	case r.Resource.Exists():
		req.Header.Set("Content-Type", fhir.MediaType)
	case r.Kind == interaction.Patch:
		req.Header.Set("Content-Type", interaction.JSONPatch)
	}
	return req
}

// cloneRequest keeps a step from changing bytes that have been checked already.
func cloneRequest(req *processor.Request) *processor.Request {
	clone := *req
	clone.Query, clone.Header, clone.Body = url.Values{}, req.Header.Clone(), bytes.Clone(req.Body)
	clone.Caller.Roles, clone.Caller.Claims = slices.Clone(req.Caller.Roles), maps.Clone(req.Caller.Claims)
	maps.Copy(clone.Query, http.Header(req.Query).Clone())
	return &clone
}

func sameRequest(a, b *processor.Request) bool {
	return a.Method == b.Method && a.Path == b.Path && bytes.Equal(a.Body, b.Body) &&
		maps.EqualFunc(a.Query, b.Query, slices.Equal) && maps.EqualFunc(a.Header, b.Header, slices.Equal)
}

// reread is the interaction that a step has made of r.
func reread(e *exchange.Exchange, r *interaction.Request, req *processor.Request) (*interaction.Request, error) {
	header := http.Header{}
	maps.Copy(header, req.Header)
	if len(req.Body) > 0 && header["Content-Type"] == nil {
		header.Set("Content-Type", fhir.MediaType)
	}
	next, err := interaction.Classify(req.Method, req.Path, req.Query.Encode(), header)
	if err == nil {
		err = next.Attach(bytes.Clone(req.Body), e.Server.MaxDepth(), e.Public)
	}
	switch {
	case err != nil: // its message could quote the request
		return nil, fmt.Errorf("it left a request that is not valid (%s)", fhir.AsRefusal(err).Reason)
	case next.Kind == interaction.Capabilities || next.Query.Has("_cursor"):
		return nil, errors.New("it may not turn a request into one for metadata or for a later page")
	case isSearch(next) && isSearch(r):
		next.Method = r.Method // a query that came by POST may not fit in a URL
	}
	return next, nil
}

// get is processor.Request.Get.
func (g *Gateway) get(ctx context.Context, e *exchange.Exchange, target string) *processor.Response {
	judge := e.Judge // it goes on serving the step's own request
	e.Judge = judge.Fresh()
	defer func() { e.Judge = judge }()
	path, query, _ := strings.Cut(target, "?")
	path = strings.TrimPrefix(path, e.Public) // as in a next link
	r, err := interaction.Classify(http.MethodGet, path, query, http.Header{"Accept": {fhir.MediaType}})
	var cursor *search.Cursor
	var answer *exchange.Answer
	switch {
	case err != nil:
	case r.Kind == interaction.Capabilities:
		answer, err = g.capabilities(ctx, r)
	default:
		if err = fitsBundle(r); err == nil {
			cursor, err = g.admit(ctx, e, r)
		}
		if err == nil {
			answer, err = g.dispatch(ctx, e, r, cursor)
		}
	}
	if answer, err = record(ctx, e, r, answer, err); err != nil {
		answer = exchange.AnswerTo(err)
	}
	return &processor.Response{Status: answer.Status, Header: answer.Header, Body: bytes.Clone(answer.Body)}
}

// runStep turns a panic into an error, so that the request is still audited.
func runStep(step any, run func() (*processor.Response, error)) (res *processor.Response, err error) {
	defer func() {
		if p := recover(); p != nil {
			res, err = nil, stepFailed(step, fmt.Errorf("it crashed: %v", p))
		}
	}()
	res, err = run()
	if _, builtIn := errors.AsType[*fhir.Refusal](err); builtIn {
		return nil, err
	} else if err != nil {
		return nil, stepFailed(step, err)
	}
	return res, nil
}

func stepFailed(step any, cause error) error {
	return fhir.Refuse(http.StatusInternalServerError, "processor-failed", "One of the site's processors failed; the gateway's log has the cause.").
		Because(fmt.Errorf("%T: %w", step, cause))
}
