// Package write passes writes to the FHIR server, so that none reads withheld
// data, lifts a Consent without the role, or moves data out from under one.
package write

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Writer holds what writes need.
type Writer struct {
	Index    *indexer.Index
	Searcher *search.Searcher
	// Reserved are the types that only recorders may write, beside Consent.
	Reserved []string
	// Profile is the PCF profile that Consents must meet, or "".
	Profile string
}

// change is one write, checked and ready to send.
type change struct {
	*interaction.Request
	send upstream.Request
	// targets are the resources that it may change, as they are now.
	targets   []scan.Resource
	patients  []string // of the targets
	withheld  bool     // one of them is withheld from this writer
	cascade   bool
	unmatched url.Values // the condition of an update that found nothing
}

// result is the server's answer to one write, alone or in a Bundle.
type result struct {
	status            int
	header            http.Header
	resource, outcome scan.Resource
}

// writing is the writes of one client request.
type writing struct {
	*Writer
	*exchange.Exchange
	current map[string]scan.Resource // by path; what does not exist is there too, as the zero value
	placed  map[string]*interaction.Request
	stored  map[string]string // the Patients among those placed, as the server stored them
	atomic  bool              // it is a transaction
	touched map[string]bool   // the withheld targets so far
}

func (w *Writer) begin(e *exchange.Exchange) *writing {
	return &writing{Writer: w, Exchange: e, current: map[string]scan.Resource{}, touched: map[string]bool{}}
}

// Write serves a create, update, patch, delete, $meta-add or $meta-delete.
func (w *Writer) Write(ctx context.Context, e *exchange.Exchange, r *interaction.Request) (*exchange.Answer, error) {
	wr := w.begin(e)
	c, err := wr.prepare(ctx, r)
	if err != nil {
		wr.note(c, result{}, false)
		return nil, err
	}
	// A client that hangs up must not part a write from its entry in the index.
	ctx = context.WithoutCancel(ctx)
	res, err := wr.send(ctx, c.send, c)
	if err != nil {
		wr.note(c, result{}, false)
		return nil, err
	}
	done := result{status: res.Status, header: res.Header}
	if doc, err := res.Parse(); err == nil && doc.Root().Type() == "OperationOutcome" {
		done.outcome = doc.Root()
	} else if err == nil {
		done.resource = doc.Root()
	}
	defer wr.note(c, done, true)
	wr.noteUpload(ctx, c, done)
	if err := wr.index(ctx, []*change{c}, []result{done}); err != nil {
		return nil, err
	}
	return wr.answer(ctx, c, done), nil
}

// send sends writes once. If it is not clear that they failed, the index is told to look again.
func (wr *writing) send(ctx context.Context, req upstream.Request, changes ...*change) (*upstream.Response, error) {
	res, err := wr.Do(ctx, req)
	if err != nil || res.Status >= http.StatusInternalServerError {
		wr.doubt(changes)
	}
	if err != nil || res.OK() {
		return res, err
	}
	return nil, wr.Failed(ctx, res, slices.ContainsFunc(changes, func(c *change) bool { return c.withheld }))
}

func (wr *writing) doubt(changes []*change) {
	for _, c := range changes {
		if indexer.Follows(c.Type) {
			wr.Index.Doubt(c.keys()...)
		}
	}
}

// keys are the resources that the write is known to be about.
func (c *change) keys() []string {
	if c.ID != "" {
		return []string{c.Key()}
	}
	var keys []string
	for _, target := range c.targets {
		keys = append(keys, target.Key())
	}
	return keys
}

// index writes through to the index. Until it has, the client is told of no success.
func (wr *writing) index(ctx context.Context, changes []*change, results []result) error {
	var written []scan.Resource
	var keys []string
	unknown := false
	for i, c := range changes {
		res := results[i]
		if res.status >= http.StatusInternalServerError {
			wr.doubt(changes[i : i+1])
		}
		if res.status/100 != 2 || !indexer.Follows(c.Type) && !c.cascade {
			continue
		}
		location, located := fhir.ParseReference(res.header.Get("Location"))
		switch {
		case c.cascade:
			keys, unknown = append(keys, c.keys()...), true
		case c.Kind == interaction.Delete || c.Kind == interaction.Operation:
			keys = append(keys, c.keys()...)
		case res.resource.Exists() && res.resource.Type() == c.Type && res.resource.ID() != "" && res.resource.JSON().Get("meta.versionId").Exists():
			written = append(written, res.resource)
		case located && location.Type == c.Type && location.ID != "":
			keys = append(keys, location.Key())
		case res.resource.Exists() && res.resource.Type() == c.Type && res.resource.ID() != "":
			keys = append(keys, res.resource.Key())
		default:
			keys, unknown = append(keys, c.keys()...), unknown || len(c.keys()) == 0
		}
	}
	if len(written)+len(keys) == 0 && !unknown {
		return nil
	}
	wr.Judge = wr.Judge.Fresh() // for the echoes
	err := errors.Join(wr.Index.Written(ctx, written...), wr.Index.Refresh(ctx, keys...))
	if err == nil && unknown {
		err = wr.Index.CatchUp(ctx, time.Now())
	}
	if err != nil {
		wr.doubt(changes)
		return fhir.Unavailable("index-write", "The FHIR server stored the write, but the consent index did not take it yet. "+
			"It will hold once the index has caught up; look before you send it again.").Because(err)
	}
	return nil
}

// answer filters what a write echoes. The write has happened, so whatever cannot
// be decided is left out, and is no error.
func (wr *writing) answer(ctx context.Context, c *change, res result) *exchange.Answer {
	answer := &exchange.Answer{Status: res.status, Header: wr.Headers(res.header)}
	// A writer who may not read gets back only what they sent.
	sent := c.Kind == interaction.Update || res.status == http.StatusCreated
	switch {
	case c.withheld:
	case res.resource.Exists() && (res.resource.Type() == c.Type || c.Kind == interaction.Operation):
		verdicts, err := wr.Judge.Consented(ctx, res.resource)
		if err != nil || !verdicts[0].Released {
			break
		}
		about, patients := res.resource, verdicts[0].Patients
		if c.Kind == interaction.Operation && len(c.targets) > 0 { // which answers with its target's meta
			about, patients = c.targets[0], c.patients
		}
		if sent || wr.mayRead(ctx, about, patients) {
			answer.Body = res.resource.Bytes()
		}
	case !c.cascade && wr.Quotable(ctx, res.outcome):
		answer.Body = res.outcome.Bytes()
	}
	return answer
}
