package write

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Entry is one write of a batch or transaction.
type Entry struct {
	Index   int // in the client's Bundle
	Entry   scan.Entry
	Request *interaction.Request
}

// Bundle sends the writes of a batch or transaction in one Bundle of the same
// type, and returns an answer for each. In a transaction, one refusal refuses all.
func (w *Writer) Bundle(ctx context.Context, e *exchange.Exchange, r *interaction.Request, entries []Entry) ([]*exchange.Answer, error) {
	wr := w.begin(e)
	if err := wr.readAhead(ctx, entries); err != nil {
		return nil, err
	}
	answers := make([]*exchange.Answer, len(entries))
	var changes []*change
	var places []int
	wr.atomic = r.Kind == interaction.Transaction && e.Transact == nil
	for i, entry := range entries {
		c, err := wr.prepare(ctx, entry.Request)
		switch {
		case err != nil && r.Kind == interaction.Transaction:
			wr.note(c, result{}, false)
			return nil, exchange.InEntry(entry.Index, err)
		case err != nil:
			wr.note(c, result{}, false)
			answers[i] = exchange.AnswerTo(err)
			if err := e.Record(ctx, c.Request, nil, err); err != nil {
				return nil, err
			}
		default:
			changes, places = append(changes, c), append(places, i)
		}
	}
	if len(changes) == 0 {
		return answers, nil
	}

	guarded := map[string]bool{}
	for _, c := range changes {
		guarded[c.Type] = guarded[c.Type] || c.withheld
	}
	body := []byte(`{"resourceType":"Bundle","type":"` + r.Kind + `","entry":`)
	for i, c := range changes {
		// Another entry could make a withheld resource match by the time that this one runs.
		if c.unmatched != nil && guarded[c.Type] {
			c.createInstead(c.unmatched)
		}
		body = appendEntry(append(body, "[,"[min(i, 1)]), entries[places[i]].Entry, c)
	}

	ctx = context.WithoutCancel(ctx)
	req := exchange.Forward(r)
	req.Body = append(body, "]}"...)
	res, err := wr.send(ctx, req, changes...)
	var results []result
	if err == nil {
		if results, err = resultsOf(res, len(changes)); err != nil {
			wr.doubt(changes)
		}
	}
	if err != nil {
		for _, c := range changes {
			wr.note(c, result{}, false)
		}
		return nil, err
	}
	unindexed := wr.index(ctx, changes, results)
	wr.learnPatients(changes, results)
	var echoes []scan.Resource
	for _, res := range results {
		if res.resource.Exists() {
			echoes = append(echoes, res.resource)
		}
	}
	_, _ = wr.Judge.Consented(ctx, echoes...) // looks all their patients up at once
	for i, c := range changes {
		if res := results[i]; res.status/100 == 2 {
			wr.noteUpload(ctx, c, res)
			answers[places[i]] = wr.answer(ctx, c, res)
		} else {
			answers[places[i]] = &wr.Failure(ctx, res.status, res.outcome, c.withheld).Answer
		}
		wr.note(c, results[i], results[i].status/100 == 2)
		if e.Record(ctx, c.Request, answers[places[i]], nil) != nil {
			answers[places[i]].Body = nil // the event waits, and nothing is released without it
		}
	}
	return answers, unindexed
}

// readAhead reads the targets that entries name by id, several at a time.
func (wr *writing) readAhead(ctx context.Context, entries []Entry) error {
	wr.placed = map[string]*interaction.Request{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	var mu sync.Mutex
	for _, entry := range entries {
		r := entry.Request
		wr.place(entry)
		if r.ID == "" {
			continue
		}
		group.Go(func() error {
			ref := fhir.Reference{Type: r.Type, ID: r.ID, Version: r.Version}
			current, err := wr.read(ctx, ref)
			mu.Lock()
			defer mu.Unlock()
			wr.current[ref.Path()] = current
			return err
		})
	}
	return group.Wait()
}

func appendEntry(out []byte, entry scan.Entry, c *change) []byte {
	out = append(out, '{')
	if fullURL := entry.FullURL(); fullURL != "" {
		out = append(out, `"fullUrl":`+fhir.Quote(fullURL)+`,`...)
	}
	if resource := entry.Resource(); resource.Exists() && c.Kind != interaction.Delete {
		out = append(append(append(out, `"resource":`...), resource.Raw()...), ',')
	}
	out = append(out, `"request":{"method":"`+c.send.Method+`","url":`+fhir.Quote(c.send.URL)...)
	for _, member := range slices.Sorted(maps.Keys(interaction.EntryHeaders)) {
		if value := c.send.Header.Get(interaction.EntryHeaders[member]); value != "" {
			out = append(out, `,"`+member+`":`+fhir.Quote(value)...)
		}
	}
	return append(out, "}}"...)
}

func resultsOf(res *upstream.Response, want int) ([]result, error) {
	doc, err := res.Parse()
	if err != nil {
		return nil, err
	}
	entries := doc.Entries()
	if doc.Root().Type() != "Bundle" || len(entries) != want {
		return nil, fhir.BadAnswer("it does not have one entry for each that was sent; the writes may have been stored")
	}
	results := make([]result, want)
	for i, entry := range entries {
		response := entry.JSON().Get("response")
		code, _, _ := strings.Cut(strings.TrimSpace(response.Get("status").String()), " ")
		res := result{header: http.Header{}, resource: entry.Resource()}
		if res.status, err = strconv.Atoi(code); err != nil || res.status < 200 || res.status > 599 {
			return nil, fhir.BadAnswer("one of its entries has no status; the writes may have been stored")
		}
		for name, member := range map[string]string{"Location": "location", "Etag": "etag"} {
			if value := response.Get(member).Str; value != "" {
				res.header.Set(name, value)
			}
		}
		if at, err := time.Parse(time.RFC3339Nano, response.Get("lastModified").Str); err == nil {
			res.header.Set("Last-Modified", at.UTC().Format(http.TimeFormat))
		}
		if res.resource.Exists() && res.resource.Type() == "OperationOutcome" {
			res.outcome, res.resource = res.resource, scan.Resource{}
		} else if outcome, err := scan.Parse([]byte(response.Get("outcome").Raw), len(response.Raw)); err == nil {
			res.outcome = outcome.Root()
		}
		results[i] = res
	}
	return results, nil
}
