package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/upstream"
	"github.com/consentgate/consentgate/processor"
)

// respond is dispatch with the site's response steps.
func (g *Gateway) respond(ctx context.Context, e *exchange.Exchange, r *interaction.Request, cursor *search.Cursor) (*exchange.Answer, error) {
	if e.ResponseSteps == nil || r.Bundled() || strings.HasPrefix(r.Operation, "$export") {
		return g.dispatch(ctx, e, r, cursor)
	}
	if r.Writes() {
		answer, err := g.dispatch(ctx, e, r, cursor)
		if err != nil {
			return nil, err
		}
		return g.afterWrite(ctx, e, r, answer), nil
	}
	shown := cloneRequest(show(e, r))
	var judging sync.Mutex // $everything asks several things at once
	e.Respond = func(ctx context.Context, res *upstream.Response) (*upstream.Response, error) {
		judging.Lock()
		open, err := setAside(ctx, e, r, res)
		judging.Unlock()
		if err != nil || open.closed {
			return res, err
		}
		made, err := responseSteps(ctx, e, shown, res.Status, res.Header, open.body)
		if err != nil {
			return nil, err
		}
		body, err := open.putBack(made.Body)
		if err != nil {
			return nil, err
		}
		// The memory goes back to a pool, so it cannot be a step's own.
		res.Status, res.Header, res.Body = made.Status, made.Header, append(res.Body[:0], body...)
		return res, nil
	}
	defer func() { e.Respond = nil }()
	return g.dispatch(ctx, e, r, cursor)
}

func responseSteps(ctx context.Context, e *exchange.Exchange, req *processor.Request, status int, header http.Header, body []byte) (*processor.Response, error) {
	res := &processor.Response{Status: status, Header: http.Header{}, Body: bytes.Clone(body)}
	maps.Copy(res.Header, header.Clone())
	for _, step := range e.ResponseSteps {
		own, err := runStep(step, func() (*processor.Response, error) { return step.ProcessResponse(ctx, cloneRequest(req), res) })
		if own != nil || err != nil {
			return own, err
		}
	}
	return res, nil
}

// afterWrite runs the response steps on a write's answer. They come after the
// index has read it, so none can hide a Consent from the index. The write has
// happened, so a step that fails costs the body, and is no error.
func (g *Gateway) afterWrite(ctx context.Context, e *exchange.Exchange, r *interaction.Request, answer *exchange.Answer) *exchange.Answer {
	if e.ResponseSteps == nil || answer.Status/100 != 2 {
		return answer
	}
	made, err := responseSteps(ctx, e, show(e, r), answer.Status, answer.Header, answer.Body)
	if err == nil && made.Status == answer.Status && bytes.Equal(made.Body, answer.Body) {
		return &exchange.Answer{Status: made.Status, Header: ownHeaders(e, made), Body: answer.Body}
	}
	var screened *exchange.Answer
	if err == nil {
		if screened, err = g.screen(ctx, e, r, made); err == nil {
			screened.Body = bytes.Clone(screened.Body)
			err = e.Record(ctx, r, answer, nil)
		}
	}
	if err != nil {
		g.report(ctx, err)
		return &exchange.Answer{Status: answer.Status, Header: answer.Header}
	}
	return screened
}

func ownHeaders(e *exchange.Exchange, own *processor.Response) http.Header {
	header := e.Headers(own.Header)
	if after := own.Header.Get("Retry-After"); after != "" {
		header.Set("Retry-After", after)
	}
	return header
}

// screen filters a step's own answer by what it holds.
func (g *Gateway) screen(ctx context.Context, e *exchange.Exchange, r *interaction.Request, own *processor.Response) (*exchange.Answer, error) {
	e.Judge.Serve(r)
	if own.Status < http.StatusOK || own.Status > 599 {
		return nil, stepFailed(own, fmt.Errorf("%d is not the status of an answer", own.Status))
	}
	answer := &exchange.Answer{Status: own.Status, Header: ownHeaders(e, own)}
	if len(own.Body) == 0 {
		return answer, nil
	}
	res := e.Server.Made(own.Status, own.Header, bytes.Clone(own.Body))
	doc, err := res.Parse()
	if err != nil {
		return nil, stepFailed(own, errors.New("its body is not a resource in JSON"))
	}
	result := doc.Root()
	switch {
	case result.Type() == "OperationOutcome":
		if answer.Body = result.Bytes(); !e.Quotable(ctx, result) {
			answer.Body = exchange.Wordless(result)
		}
		return answer, nil
	case search.IsSet(doc.Head()) && res.OK():
		return g.searcher.Result(ctx, e, r, res, 0)
	}
	verdicts, err := e.Judge.Decide(ctx, result)
	if err != nil {
		return nil, err
	}
	switch e.Note(result.Key(), verdicts[0]); {
	case verdicts[0].Released:
		answer.Body = result.Bytes()
	case !r.Writes():
		return nil, e.Withheld(cmp.Or(r.Path, "The answer"), verdicts[0])
	}
	return answer, nil
}

// failedAt fails a transaction with the answer to one of its entries.
func failedAt(i int, answer *exchange.Answer) error {
	failure := &exchange.Failure{Answer: *answer}
	if gjson.GetBytes(answer.Body, "resourceType").Str == "OperationOutcome" {
		issue := fmt.Appendf(nil, `{"severity":"information","code":"informational","diagnostics":"Entry %d was refused, so nothing was written.","expression":["Bundle.entry[%[1]d]"]}`, i)
		if located, err := sjson.SetRawBytes(answer.Body, "issue.-1", issue); err == nil {
			failure.Body = located
		}
	}
	return failure
}
