package gateway

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/write"
	"github.com/consentgate/consentgate/processor"
)

// bundleKind tells a batch from a transaction.
func bundleKind(r *interaction.Request) error {
	kind := interaction.Kind(r.Document.Head().Get("type").Str)
	if r.Resource.Type() != "Bundle" || kind != interaction.Batch && kind != interaction.Transaction {
		return fhir.Invalid("body-invalid", "A POST to the base takes a Bundle of type batch or transaction.")
	}
	r.Kind = kind
	return nil
}

func fitsBundle(r *interaction.Request) error {
	if strings.HasPrefix(r.Operation, "$export") || r.Bundled() {
		return fhir.Invalid("entry-invalid", "An export or another batch cannot be part of a Bundle.")
	}
	return nil
}

type reading struct {
	index   int
	request *interaction.Request
	cursor  *search.Cursor
}

// bundle serves a batch or transaction. Its writes go to the server together.
// Its reads follow, as FHIR orders them, each as if it had come alone.
func (g *Gateway) bundle(ctx context.Context, e *exchange.Exchange, r *interaction.Request) (*exchange.Answer, error) {
	entries := r.Document.Entries()
	answers := make([]*exchange.Answer, len(entries))
	var writes []write.Entry
	var reads []reading
	for i, entry := range entries {
		inner, err := r.Entry(entry, e.Bases, e.Server.MaxDepth())
		var cursor *search.Cursor
		var own *processor.Response
		if err == nil {
			err = fitsBundle(inner)
		}
		if err == nil && inner.Kind != interaction.Capabilities {
			if cursor, err = g.admit(ctx, e, inner); err == nil && e.RequestSteps != nil {
				own, err = g.entrySteps(ctx, e, &entry, inner, cursor)
			}
		}
		if own != nil {
			if answers[i], err = g.screen(ctx, e, inner, own); err == nil && own.Status >= http.StatusBadRequest && r.Kind == interaction.Transaction {
				err = failedAt(i, answers[i])
			}
		}
		switch {
		case err != nil && r.Kind == interaction.Transaction:
			return nil, exchange.InEntry(i, err)
		case err != nil:
			answers[i] = exchange.AnswerTo(err)
			if err := e.Record(ctx, cmp.Or(inner, r), nil, err); err != nil {
				return nil, err
			}
		case own != nil:
			if err := e.Record(ctx, inner, answers[i], nil); err != nil {
				return nil, err
			}
			answers[i].Body = bytes.Clone(answers[i].Body)
		case inner.Writes():
			writes = append(writes, write.Entry{Index: i, Entry: entry, Request: inner})
		default:
			reads = append(reads, reading{i, inner, cursor})
		}
	}

	written, err := g.writer.Bundle(ctx, e, r, writes)
	if err != nil {
		return nil, err
	}
	for i, answer := range written {
		answers[writes[i].Index] = g.afterWrite(ctx, e, writes[i].Request, answer)
	}
	var held int64
	for _, read := range reads {
		e.Judge = e.Judge.Fresh() // the writes may have changed what it knows
		e.Judge.Serve(read.request)
		var answer *exchange.Answer
		switch {
		case held > e.Server.MaxResponse():
			err = fhir.TooCostly("The answers so far are larger than max_response_size. Send fewer entries at a time.")
		case read.request.Kind == interaction.Capabilities:
			answer, err = g.capabilities(ctx, read.request)
		default:
			answer, err = g.respond(ctx, e, read.request, read.cursor)
		}
		// Once writes are stored, failing the whole would have the client send them again.
		if err != nil && r.Kind == interaction.Transaction && len(writes) == 0 {
			return nil, exchange.InEntry(read.index, err)
		}
		if err = cmp.Or(e.Record(ctx, read.request, answer, err), err); err != nil {
			g.report(ctx, err)
			answer = exchange.AnswerTo(err)
		}
		answer.Body = bytes.Clone(answer.Body)
		e.Release()
		answers[read.index], held = answer, held+int64(len(answer.Body))
	}
	kind := r.Kind
	if e.Transact != nil {
		kind = interaction.Batch // a transaction-response would say that every entry succeeded
	}
	return &exchange.Answer{Status: http.StatusOK, Body: response(kind, answers, e.Public)}, nil
}

func response(kind interaction.Kind, answers []*exchange.Answer, public string) []byte {
	out := fmt.Appendf(nil, `{"resourceType":"Bundle","type":"%s-response"`, kind)
	opening := `,"entry":[{`
	for _, answer := range answers {
		out, opening = append(out, opening...), ",{"
		isOutcome := gjson.GetBytes(answer.Body, "resourceType").Str == "OperationOutcome"
		if len(answer.Body) > 0 && !isOutcome {
			out = append(append(append(out, `"resource":`...), answer.Body...), ',')
		}
		out = fmt.Appendf(out, `"response":{"status":"%s"`, strings.TrimSpace(fmt.Sprint(answer.Status, " ", http.StatusText(answer.Status))))
		if location := answer.Header.Get("Location"); location != "" {
			out = append(out, `,"location":`+fhir.Quote(strings.TrimPrefix(location, public+"/"))...)
		}
		if etag := answer.Header.Get("Etag"); etag != "" {
			out = append(out, `,"etag":`+fhir.Quote(etag)...)
		}
		if at, err := http.ParseTime(answer.Header.Get("Last-Modified")); err == nil {
			out = append(out, `,"lastModified":"`+at.Format(time.RFC3339)+`"`...)
		}
		if isOutcome {
			out = append(append(out, `,"outcome":`...), answer.Body...)
		}
		out = append(out, "}}"...)
	}
	if len(answers) > 0 {
		out = append(out, ']')
	}
	return append(out, '}')
}
