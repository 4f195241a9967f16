package search

import (
	"context"
	"math"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
)

// page is one of the gateway's pages.
type page struct {
	head     gjson.Result // of the first of the server's pages that went into it
	matches  []*item
	includes []*item
	outcomes []*item
	next     *position
	total    int
	skipped  int // for _offset
	cut      bool
}

// position is where a page starts among the server's pages.
//
// Fetching the server's page again may run the search again, and entries shift
// when data has changed. So the entries on either side mark the place, and the
// count is a last resort.
type position struct {
	URL    string `json:"u,omitempty"`
	After  uint64 `json:"a,omitempty"`
	At     uint64 `json:"t,omitempty"`
	Index  int    `json:"i,omitempty"`
	Size   int    `json:"s,omitempty"`
	Offset int    `json:"o,omitempty"` // what is left of _offset
}

type fetcher func(ctx context.Context, at string) (*batch, error)

// fill takes released matches until the page is full, then looks for one more.
// So a page is never short, and a next link never leads to an empty one, unless
// the work for one page runs out.
func (w *walk) fill(ctx context.Context, from *Cursor, fetch fetcher) (*page, error) {
	at := position{Size: max(w.size, 0), Offset: w.offset}
	if from != nil {
		at = from.Position
	}
	b, start, err := resume(ctx, at, fetch)
	if err != nil {
		return nil, err
	}
	pg := &page{head: b.head, outcomes: b.outcomes, matches: make([]*item, 0, len(b.matches))}
	var candidates []*item
	var held int64
	for queries := 1; ; queries++ {
		if from == nil || at.Size == 0 {
			at.Size = pageSize(at.Size, b)
		}
		before := len(pg.matches)
		pg.cut = pg.cut || b.cut
		end := pg.take(b, start, &at)
		w.noteWithheld(b.matches[start:end])
		w.noteWithheld(b.includes)
		if len(pg.matches) > before || queries == 1 {
			candidates = append(candidates, w.candidates(b)...)
			if held += int64(len(b.response.Body)); held > w.Server.MaxResponse() {
				return nil, fhir.TooCostly("This page is larger than max_response_size. Ask for a smaller _count.")
			}
			w.Recycle(b.response)
		} else {
			b.response.Release()
		}
		if pg.next == nil && b.next != "" && queries >= w.limits.MaxPageQueries {
			pg.next = &position{URL: b.next, Size: at.Size, Offset: at.Offset}
		}
		if pg.next != nil || b.next == "" {
			break
		}
		if b, err = fetch(ctx, b.next); err != nil {
			return nil, err
		}
		start = 0
	}
	includes := w.includes
	if len(includes) == 0 {
		includes = anyReference
	}
	pg.includes = reach(includes, pg.matches, candidates, w.Bases)
	return pg, nil
}

// pageSize is what the client asked for, within reason, or else the server's own.
func pageSize(asked int, b *batch) int {
	switch {
	case asked > 0:
		return min(asked, max(largestPage, len(b.matches)))
	case b.next == "":
		return math.MaxInt32
	}
	return len(b.matches)
}

// take adds a batch's matches from start on. It sets next when one does not
// fit, and returns how far it came.
func (pg *page) take(b *batch, start int, at *position) int {
	var last *item
	for i := start; i < len(b.matches); i++ {
		switch it := b.matches[i]; {
		case !it.shown:
		case at.Offset > 0:
			at.Offset--
			pg.skipped++
		case len(pg.matches) < at.Size:
			pg.matches, last = append(pg.matches, it), it
		case last == nil:
			pg.next = &position{URL: b.url, Size: at.Size}
			return i
		default:
			pg.next = &position{URL: b.url, After: last.mark(), At: it.mark(), Index: i, Size: at.Size}
			return i
		}
	}
	return len(b.matches)
}

func (w *walk) noteWithheld(items []*item) {
	for _, it := range items {
		if !it.verdict.Released {
			w.NoteResource(it.resource, it.verdict)
		}
	}
}

// candidates are a batch's entries that the page's matches might bring in. A
// match that belongs on another page is one, since servers list it only once.
func (w *walk) candidates(b *batch) []*item {
	candidates := slices.Clone(b.includes)
	if len(w.includes) > 0 {
		candidates = append(candidates, b.matches...)
	}
	return slices.DeleteFunc(candidates, func(it *item) bool { return !it.verdict.Released })
}

// resume finds the batch and the index at which a page starts.
func resume(ctx context.Context, at position, fetch fetcher) (*batch, int, error) {
	first, err := fetch(ctx, at.URL)
	if err != nil || at.After == 0 {
		return first, 0, err
	}
	for b, tries := first, 1; ; tries++ {
		if i := slices.IndexFunc(b.matches, func(it *item) bool { return it.mark() == at.After }); i >= 0 {
			return b, i + 1, nil
		}
		if i := slices.IndexFunc(b.matches, func(it *item) bool { return it.mark() == at.At }); i >= 0 {
			return b, i, nil
		}
		// New entries may have pushed the place onto a later page.
		if b.next == "" || tries == 5 {
			return first, min(at.Index, len(first.matches)), nil
		}
		if b, err = fetch(ctx, b.next); err != nil {
			return nil, 0, err
		}
	}
}
