package search

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/terms"
	"github.com/consentgate/consentgate/internal/upstream"
)

const parallelSearches = 8

// record is a Patient's $everything, put together from searches for a server
// that lacks the operation.
type record struct {
	collection
	types    []string // _type
	since    int64
	care     []string        // start and end, as values of the parameter `date`
	seen     map[string]bool // by Type/id
	referred map[string][]string
	refused  []string // the searches that the server does not have
}

// part is one search of a record.
type part struct {
	kind, param string
	values      []string
}

func (w *walk) compose(ctx context.Context, r *interaction.Request, from *Cursor) (*exchange.Answer, error) {
	rec := &record{
		collection: collection{walk: w, limit: w.EverythingLimit, from: from},
		since:      terms.Dawn, seen: map[string]bool{}, referred: map[string][]string{},
	}
	if err := rec.readCriteria(); err != nil {
		return nil, err
	}
	// What is not listed is still searched if it may refer to something that is.
	all := len(rec.types) == 0 || slices.ContainsFunc(rec.types, func(kind string) bool { return !attribute.Personal(kind) })
	parts := []part{{"Patient", "_id", []string{r.ID}}}
	for _, kind := range r4.Types() {
		params := r4.CompartmentParams("Patient", kind)
		if len(params) == 0 && (kind == "Device" || kind == "Task") {
			params = []string{"patient"} // R4's compartment leaves them out
		}
		for _, param := range params {
			if all || slices.Contains(rec.types, kind) {
				parts = append(parts, part{kind, param, []string{r.Key()}})
			}
		}
	}
	if err := rec.search(ctx, parts); err != nil {
		return nil, err
	}

	parts = nil
	for _, kind := range slices.Sorted(maps.Keys(rec.referred)) {
		for ids := range slices.Chunk(slices.Compact(slices.Sorted(slices.Values(rec.referred[kind]))), fhir.MaxOrList) {
			parts = append(parts, part{kind, "_id", ids})
		}
	}
	if err := rec.search(ctx, parts); err != nil {
		return nil, err
	}
	if len(rec.refused) > 0 {
		err := rec.warn("incomplete", "The FHIR server does not have these searches, so what only they find is missing: "+strings.Join(slices.Compact(rec.refused), ", ")+".")
		if err != nil {
			return nil, err
		}
	}
	return rec.page(ctx, r, "Narrow it with _type, _since, start or end.")
}

func (rec *record) readCriteria() error {
	for _, name := range slices.Sorted(maps.Keys(rec.criteria)) {
		value := strings.ReplaceAll(rec.criteria.Get(name), " ", "+") // an unescaped plus arrives as a space
		from, _, isDate := terms.Span(value, time.UTC)
		switch {
		case name == "_count":
		case name == "_type":
			if rec.types = list(rec.criteria[name]); slices.ContainsFunc(rec.types, func(kind string) bool { return !r4.IsType(kind) }) {
				return fhir.Invalid("query-invalid", "_type takes R4 resource types.")
			}
		case name != "_since" && name != "start" && name != "end":
			return fhir.Invalid("query-invalid", "$everything takes _type, _since, start, end and _count here, and not %q.", name)
		case !isDate:
			return fhir.Invalid("query-invalid", "%s takes a date, such as 2024-01-31.", name)
		case name == "_since":
			rec.since = from
		default:
			rec.care = append(rec.care, map[string]string{"start": "ge", "end": "le"}[name]+value)
		}
	}
	return nil
}

// search asks for the first pages of several parts at once, since most are empty,
// and takes the parts in order.
func (rec *record) search(ctx context.Context, parts []part) error {
	for some := range slices.Chunk(parts, parallelSearches) {
		if rec.overflow {
			break
		}
		walks, firsts := make([]*walk, len(some)), make([]*upstream.Response, len(some))
		for i, p := range some {
			query := url.Values{p.param: {strings.Join(p.values, ",")}}
			if _, dated := r4.SearchParam(p.kind, "date"); dated && p.param != "_id" && rec.care != nil {
				query["date"] = rec.care
			}
			var err error
			if walks[i], err = rec.inner(p.kind, query); err != nil {
				return err
			}
			walks[i].request.Header.Set("Prefer", "handling=strict")
		}
		group, groupCtx := errgroup.WithContext(ctx)
		for i, w := range walks {
			group.Go(func() (err error) {
				firsts[i], err = w.Do(groupCtx, upstream.Request{URL: fhir.WithQuery(w.request.URL, w.criteria), Header: w.request.Header.Clone()})
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		for i, p := range some {
			if err := rec.take(ctx, p, walks[i], firsts[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (rec *record) take(ctx context.Context, p part, w *walk, first *upstream.Response) error {
	switch first.Status {
	case http.StatusOK:
	case http.StatusBadRequest, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusUnprocessableEntity, http.StatusNotImplemented:
		rec.refused = append(rec.refused, p.kind+"?"+p.param)
		return nil
	default:
		return w.Failed(ctx, first, true)
	}
	doc, err := first.Parse()
	if err != nil {
		return err
	}
	b, err := w.judge(ctx, "", first, doc)
	for ; err == nil; b, err = w.fetch(ctx, b.next) {
		b.outcomes, b.includes = nil, nil
		if err := rec.add(ctx, b, func(it *item) bool { return rec.wants(p, it) }); err != nil || b.next == "" || rec.overflow {
			return err
		}
	}
	return err
}

// wants checks the criterion again, since the server may have ignored it. It notes
// what a released resource refers to, so what only withheld ones do is never asked for.
func (rec *record) wants(p part, it *item) bool {
	r := it.resource
	matches := slices.Contains(p.values, r.ID())
	if p.param != "_id" {
		matches = slices.Contains(include{param: p.param}.pointers(r, rec.Bases), p.values[0])
	}
	if !matches || r.Type() != p.kind || !firstTime(rec.seen, r.Key()) {
		return false
	}
	for ref := range r.References {
		if to, ok := rec.Bases.Resolve(ref.Text()); ok && r4.IsType(to.Type) && fhir.ValidID(to.ID) && !attribute.Personal(to.Type) && rec.lists(to.Type) {
			kind := strings.Clone(to.Type)
			rec.referred[kind] = append(rec.referred[kind], strings.Clone(to.ID))
		}
	}
	updated, _, dated := terms.Span(r.JSON().Get("meta.lastUpdated").Str, time.UTC)
	return rec.lists(p.kind) && (!dated || updated >= rec.since)
}

func (rec *record) lists(kind string) bool {
	return len(rec.types) == 0 || slices.Contains(rec.types, kind)
}
