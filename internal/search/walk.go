package search

import (
	"context"
	"hash/fnv"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// walk goes through the server's pages of one query, and judges them.
type walk struct {
	*exchange.Exchange
	*plan
	limits       *Searcher
	resourceType string
	request      upstream.Request // for the first page, without the criteria
	history      bool
	spent        *int // queries, shared with the walks that verify this one
}

// batch is one of the server's pages, judged.
type batch struct {
	response *upstream.Response
	head     gjson.Result
	url      string // "" for the first
	next     string
	matches  []*item
	includes []*item
	outcomes []*item
	cut      bool // a match on it is not shown
}

// item is one entry.
type item struct {
	entry    scan.Entry
	resource scan.Resource // for a deletion, what was deleted
	verdict  enforce.Verdict
	shown    bool // released, and a match that released data causes
	hash     uint64
}

// mark identifies an entry without saying what it is.
func (it *item) mark() uint64 {
	if it.hash == 0 {
		h := fnv.New64a()
		meta := it.resource.JSON().Get("meta")
		for _, part := range []string{it.resource.Key(), meta.Get("versionId").Str, meta.Get("lastUpdated").Str} {
			_, _ = io.WriteString(h, part+"\n") // a hash takes everything
		}
		if !it.entry.Resource().Exists() {
			_, _ = io.WriteString(h, it.entry.JSON().Raw)
		} else if it.resource.ID() == "" {
			_, _ = io.WriteString(h, it.resource.Raw())
		}
		it.hash = h.Sum64()
	}
	return it.hash
}

// inner is a walk of the gateway's own, for the same caller.
func (w *walk) inner(resourceType string, query url.Values) (*walk, error) {
	p, err := parse(resourceType, relative(resourceType, query, w.Public))
	if err != nil {
		return nil, err
	}
	p.criteria.Set("_count", "200")
	request := upstream.Request{URL: resourceType, Header: http.Header{"Cache-Control": {"no-cache"}}}
	return &walk{Exchange: w.Exchange, plan: p, limits: w.limits, resourceType: resourceType, request: request, spent: w.spent}, nil
}

// bare is this walk for its matches alone, in large pages.
func (w *walk) bare() *walk {
	other, p := *w, *w.plan
	p.criteria, p.includes, p.sorts = maps.Clone(p.criteria), nil, nil
	maps.DeleteFunc(p.criteria, func(name string, _ []string) bool { return slices.Contains(controls, name) })
	p.criteria.Set("_count", strconv.Itoa(largestPage))
	other.plan = &p
	return &other
}

// all visits every page, until visit returns false.
func (w *walk) all(ctx context.Context, visit func(*batch) bool) error {
	for at, pages := "", 0; ; pages++ {
		if pages == w.limits.MaxPageQueries {
			return w.tooMuchWork()
		}
		b, err := w.fetch(ctx, at)
		if err != nil || !visit(b) || b.next == "" {
			return err
		}
		at = b.next
	}
}

func (w *walk) tooMuchWork() error {
	return fhir.TooCostly("This needs more queries of the FHIR server than max_page_queries allows. Narrow the search.")
}

// send asks for the first page, or for one that the server linked to.
func (w *walk) send(ctx context.Context, at string) (*upstream.Response, *scan.Document, error) {
	// Verifying a full page takes many small queries, so they have a larger allowance.
	if *w.spent++; *w.spent > 10*w.limits.MaxPageQueries {
		return nil, nil, w.tooMuchWork()
	}
	if w.lists {
		hidden, err := w.hideLists(ctx)
		if err != nil {
			return nil, nil, err
		}
		if w.lists = false; hidden {
			at = "" // the server's later pages are still those of the List
		}
	}
	req := w.request
	req.Header = req.Header.Clone()
	switch target := fhir.WithQuery(req.URL, w.criteria); {
	case at != "":
		req.Method, req.URL, req.Body = http.MethodGet, at, nil
	case req.Header.Get("Content-Type") == formType:
		req.Body = []byte(w.criteria.Encode())
	default:
		req.URL = target
	}
	if req.Body == nil {
		req.Header.Del("Content-Type")
	}
	res, err := w.Send(ctx, req)
	if err != nil {
		return nil, nil, err
	}
	doc, err := res.Parse()
	return res, doc, err
}

// fetch gets one page, and judges it.
func (w *walk) fetch(ctx context.Context, at string) (*batch, error) {
	res, doc, err := w.send(ctx, at)
	if err != nil {
		return nil, err
	}
	return w.judge(ctx, at, res, doc)
}

func (w *walk) judge(ctx context.Context, at string, res *upstream.Response, doc *scan.Document) (*batch, error) {
	b := &batch{response: res, head: doc.Head(), url: at}
	if kind := b.head.Get("type").Str; doc.Root().Type() != "Bundle" || kind == "document" || kind == "message" {
		return nil, fhir.BadAnswer("it is not the Bundle that a search gives")
	}
	var err error
	if b.next, err = w.Server.Related(b.head, "next"); err != nil {
		return nil, err
	}
	if b.next != "" && b.next == at {
		return nil, fhir.BadAnswer("its pages go round in a circle")
	}
	entries, err := w.withRelated(ctx, doc)
	if err != nil {
		return nil, err
	}
	items, resources := make([]item, 0, len(entries)), make([]scan.Resource, 0, len(entries))
	for _, entry := range entries {
		resource, err := w.subjectOf(ctx, entry)
		if err != nil {
			return nil, err
		}
		if resource.Exists() {
			items, resources = append(items, item{entry: entry, resource: resource}), append(resources, resource)
		}
	}
	verdicts, err := w.Judge.Decide(ctx, resources...)
	if err != nil {
		return nil, err
	}
	b.matches = make([]*item, 0, len(items))
	for i := range items {
		it := &items[i]
		it.verdict, it.shown = verdicts[i], verdicts[i].Released
		if err := w.file(ctx, b, it); err != nil {
			return nil, err
		}
	}
	if err := w.verifyAll(ctx, b); err != nil {
		return nil, err
	}
	b.cut = slices.ContainsFunc(b.matches, func(it *item) bool { return !it.shown })
	return b, nil
}

// withRelated adds the includes that Azure puts on pages of their own.
func (w *walk) withRelated(ctx context.Context, doc *scan.Document) ([]scan.Entry, error) {
	entries := doc.Entries()
	for relation, held := "related", 0; len(w.includes) > 0; relation = "next" {
		at, err := w.Server.Related(doc.Head(), relation)
		if err != nil || at == "" {
			return entries, err
		}
		var res *upstream.Response
		if res, doc, err = w.send(ctx, at); err != nil {
			return nil, err
		}
		if held += len(res.Body); int64(held) > w.Server.MaxResponse() {
			return nil, fhir.TooCostly("The includes are larger than max_response_size. Ask for fewer at a time.")
		}
		entries = append(entries, doc.Entries()...)
	}
	return entries, nil
}

// subjectOf is the resource by which an entry is judged, if it has one.
func (w *walk) subjectOf(ctx context.Context, entry scan.Entry) (scan.Resource, error) {
	if !w.history {
		return entry.Resource(), nil
	}
	request := entry.JSON().Get("request")
	if entry.Resource().Exists() && request.Get("method").Str != http.MethodDelete {
		return entry.Resource(), nil
	}
	for _, text := range []string{request.Get("url").Str, entry.FullURL()} {
		if ref, ok := fhir.ParseReference(text); ok && ref.ID != "" {
			return w.Judge.Former(ctx, ref.Type, ref.ID)
		}
	}
	return scan.Resource{}, nil
}

// file puts an entry among the matches, the includes or the outcomes.
func (w *walk) file(ctx context.Context, b *batch, it *item) error {
	kind, mode := it.resource.Type(), it.entry.Mode()
	asked := len(w.types) == 0 || slices.Contains(w.types, kind)
	switch {
	case w.history:
		b.matches = append(b.matches, it)
	case kind == "OperationOutcome" && (mode != "match" || w.resourceType != kind), mode == "outcome":
		if w.Quotable(ctx, it.resource) {
			b.outcomes = append(b.outcomes, it)
		}
	case mode == "include" && len(w.includes) > 0, mode != "match" && !asked:
		b.includes = append(b.includes, it)
	case mode == "" && slices.ContainsFunc(w.includes, func(inc include) bool { return inc.brings(kind) }):
		return fhir.Unverifiable("search-unverifiable", "The FHIR server does not mark which entries are includes, so this include cannot be verified.")
	default:
		b.matches = append(b.matches, it)
	}
	return nil
}

func (w *walk) verifyAll(ctx context.Context, b *batch) error {
	shown := func() []*item {
		return slices.DeleteFunc(slices.Clone(b.matches), func(it *item) bool { return !it.shown })
	}
	for _, l := range w.links {
		if err := w.verify(ctx, l, shown()); err != nil {
			return err
		}
	}
	for _, l := range w.sorts {
		if err := w.verifyOrder(ctx, l, shown()); err != nil {
			return err
		}
	}
	return nil
}
