package transact

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Send sends a transaction as one batch for each round of references. Its answer
// has an entry for each of the transaction's, in their order, so that the index
// learns of every write that was stored, whatever became of the others.
func Send(ctx context.Context, e *exchange.Exchange, req upstream.Request) (*upstream.Response, error) {
	p, err := newPlan(ctx, e, req.Body)
	if err != nil {
		return nil, err
	}
	rounds := map[int][]*entry{}
	for _, en := range p.entries {
		if en.answer == "" {
			rounds[en.round] = append(rounds[en.round], en)
		}
	}
	stopped := false
	for i, round := range slices.Sorted(maps.Keys(rounds)) {
		var ready []*entry
		for _, en := range rounds[round] {
			if stopped || slices.ContainsFunc(en.after, func(other *entry) bool { return other.failed }) {
				en.fail(fhir.Refuse(http.StatusFailedDependency, "entry-not-sent", "This entry was not sent, since one that had to be stored first failed."))
			} else {
				ready = append(ready, en)
			}
		}
		if len(ready) == 0 {
			continue
		}
		if req.Body, err = batch(ready); err != nil {
			return nil, err
		}
		res, err := e.Do(ctx, req)
		if err == nil && res.OK() {
			err = takeAnswers(ready, res)
		} else if i == 0 {
			return res, err // nothing else has been written
		} else if err == nil {
			err = fhir.Refuse(res.Status, "upstream-error", "The FHIR server answered %d to the batch that held this entry.", res.Status)
		}
		if stopped = err != nil; stopped {
			for _, en := range ready {
				en.fail(fhir.AsRefusal(err))
			}
		}
	}
	answers := make([]string, len(p.entries))
	for i, en := range p.entries {
		answers[i] = en.answer
	}
	body := `{"resourceType":"Bundle","type":"batch-response","entry":[` + strings.Join(answers, ",") + `]}`
	return e.Server.Made(http.StatusOK, http.Header{}, []byte(body)), nil
}

func (en *entry) fail(r *fhir.Refusal) {
	en.failed, en.answer = true, fmt.Sprintf(`{"response":{"status":"%d","outcome":%s}}`, r.Status, r.Outcome())
}

// batch leaves out the fullUrls, since nothing in a batch may depend on them.
func batch(entries []*entry) ([]byte, error) {
	out := []byte(`{"resourceType":"Bundle","type":"batch","entry":`)
	for i, en := range entries {
		out = append(out, "[,"[min(i, 1)], '{')
		if en.resource.Exists() {
			resource, err := en.resolved()
			if err != nil {
				return nil, err
			}
			out = append(append(append(out, `"resource":`...), resource...), ',')
		}
		out = append(out, `"request":{"method":`+fhir.Quote(en.method)+`,"url":`+fhir.Quote(en.url)...)
		for _, name := range slices.Sorted(maps.Keys(en.preconditions)) {
			out = append(out, ","+fhir.Quote(name)+":"+fhir.Quote(en.preconditions[name])...)
		}
		out = append(out, "}}"...)
	}
	return append(out, "]}"...), nil
}

// resolved is the resource with its links filled in, and with the id that it is stored under.
func (en *entry) resolved() ([]byte, error) {
	raw, done := en.resource.Raw(), 0
	out := make([]byte, 0, len(raw))
	for _, l := range en.links {
		out = append(append(out, raw[done:l.start]...), cmp.Or(l.to.key, raw[l.start:l.end])...)
		done = l.end
	}
	out = append(out, raw[done:]...)
	if _, id, _ := strings.Cut(en.key, "/"); en.method == http.MethodPut && en.resource.ID() != id {
		return sjson.SetBytes(out, "id", id)
	}
	return out, nil
}

func takeAnswers(sent []*entry, res *upstream.Response) error {
	doc, err := res.Parse()
	if err != nil {
		return err
	}
	answers := doc.Entries()
	if len(answers) != len(sent) || slices.ContainsFunc(answers, func(a scan.Entry) bool { return !a.JSON().Get("response.status").Exists() }) {
		return fhir.BadAnswer("it does not have one entry for each that was sent; the writes may have been stored")
	}
	for i, en := range sent {
		response := answers[i].JSON().Get("response")
		en.answer, en.failed = answers[i].JSON().Raw, !strings.HasPrefix(strings.TrimSpace(response.Get("status").String()), "2")
		if ref, ok := fhir.ParseReference(response.Get("location").Str); en.key == "" && ok && ref.Type == en.kind && fhir.ValidID(ref.ID) {
			en.key = ref.Key()
		} else if r := answers[i].Resource(); en.key == "" && r.Exists() && r.Type() == en.kind && fhir.ValidID(r.ID()) {
			en.key = r.Key()
		}
		en.failed = en.failed || en.key == "" // what refers to it cannot be sent
	}
	return nil
}
