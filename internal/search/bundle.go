package search

import (
	"context"
	"maps"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
)

// answer writes the Bundle. Resources keep their bytes. Around them, only what
// is known to be harmless is taken from the server's Bundle.
func (w *walk) answer(ctx context.Context, r *interaction.Request, from *Cursor, pg *page) (*exchange.Answer, error) {
	size := 4096
	for i, items := range pg.lists() {
		for _, it := range items {
			if size += len(it.entry.Raw()) + len(w.Public) + 64; modes[i] != "outcome" {
				w.NoteResource(it.resource, it.verdict)
			}
		}
	}
	piecewise := w.Piecewise && size > 2*pieceSize
	if piecewise {
		size = pieceSize + pieceSize/4
	}
	out := append(w.Own(buffer.Get(size)), `{"resourceType":"Bundle"`...)
	out = appendMember(out, "id", pg.head.Get("id").Raw)
	if w.history {
		out = append(out, `,"type":"history"`...)
	} else {
		out = append(out, `,"type":"searchset"`...)
	}
	out = appendMember(out, "timestamp", pg.head.Get("timestamp").Raw)
	if pg.total != noTotal {
		out = appendMember(out, "total", strconv.Itoa(pg.total))
	}

	self := w.understood(r.Query, pg)
	if from != nil {
		self = from.link
	}
	out = append(out, `,"link":[{"relation":"self","url":`+fhir.Quote(w.link(r, self))+`}`...)
	if pg.next != nil {
		next, err := w.nextLink(ctx, r, *pg.next)
		if err != nil {
			return nil, err
		}
		out = append(out, `,{"relation":"next","url":`+fhir.Quote(next)+`}`...)
	}
	out = append(out, ']')

	answer := &exchange.Answer{Status: http.StatusOK}
	if piecewise {
		answer.Pieces = func(yield func([]byte) bool) { w.entries(out, pg, pieceSize, yield) }
	} else {
		w.entries(out, pg, math.MaxInt, func(whole []byte) bool { answer.Body = whole; return true })
	}
	return answer, nil
}

// pieceSize is small enough to stay in the processor's cache until it is sent.
const pieceSize = 192 << 10

var modes = [...]string{"match", "include", "outcome"}

// lists are the page's entries, in the order of modes.
func (pg *page) lists() [len(modes)][]*item {
	return [...][]*item{pg.matches, pg.includes, pg.outcomes}
}

// entries finishes the Bundle that out begins, and yields it in pieces of about a size.
func (w *walk) entries(out []byte, pg *page, size int, yield func([]byte) bool) {
	opening := `,"entry":[`
	for i, items := range pg.lists() {
		for _, it := range items {
			if out, opening = w.appendEntry(append(out, opening...), it, modes[i]), ","; len(out) >= size {
				if !yield(out) {
					return
				}
				out = out[:0]
			}
		}
	}
	if opening == "," {
		out = append(out, ']')
	}
	yield(append(out, '}'))
}

func appendMember(out []byte, name, raw string) []byte {
	if raw == "" {
		return out
	}
	out = append(append(append(out, `,"`...), name...), `":`...)
	return append(out, raw...)
}

// understood is the client's query, less the criteria that the server's self
// link shows it to have ignored. That link itself can hold a withheld id.
func (w *walk) understood(query url.Values, pg *page) url.Values {
	self, _ := w.Server.Related(pg.head, "self")
	_, raw, _ := strings.Cut(self, "?")
	used, err := fhir.ParseQuery(raw)
	if err != nil || self == "" || w.request.Method == http.MethodPost || used["_getpages"] != nil {
		return query
	}
	query = maps.Clone(query)
	maps.DeleteFunc(query, func(name string, _ []string) bool {
		return name[:min(len(name), 1)] != "_" && used[name] == nil
	})
	return query
}

func (w *walk) appendEntry(out []byte, it *item, mode string) []byte {
	start := len(out)
	resource := it.entry.Resource()
	kind, id, full := it.resource.Type(), it.resource.ID(), it.entry.FullURL()
	if strings.HasPrefix(full, "urn:") {
		out = appendMember(out, "fullUrl", fhir.Quote(full))
	} else if mode != "outcome" && fhir.ValidID(id) && fhir.ValidID(kind) {
		out = append(append(out, `,"fullUrl":"`...), w.Public...)
		out = append(append(append(append(out, '/'), kind...), '/'), id...)
		out = append(out, '"')
	}
	if resource == it.resource {
		out = append(out, `,"resource":`...)
		if w.shape == nil || mode == "outcome" {
			out = append(out, resource.Raw()...)
		} else {
			out = w.shape.Apply(out, resource.Bytes(), mode == "match")
		}
	}
	switch {
	case w.history:
		out = w.appendChange(out, it)
	case mode == "match":
		out = appendMember(out, "search", it.entry.RawSearch())
	default:
		out = appendMember(out, "search", `{"mode":"`+mode+`"}`)
	}
	out[start] = '{'
	return append(out, '}')
}

// appendChange writes a history entry's request and response. The URL of a
// conditional write, and the outcome of any, could name other resources.
func (w *walk) appendChange(out []byte, it *item) []byte {
	entry := it.entry.JSON()
	target := entry.Get("request.url").Str
	if ref, ok := fhir.ParseReference(target); ok && ref.ID != "" {
		target = ref.Path()
	} else if target != it.resource.Type() {
		target = it.resource.Key()
	}
	out = append(out, `,"request":{"method":`+fhir.Quote(entry.Get("request.method").Str)+`,"url":`+fhir.Quote(target)+`}`...)
	if response := entry.Get("response"); response.Exists() {
		out = append(out, `,"response":{"status":`+fhir.Quote(response.Get("status").Str)...)
		out = appendMember(out, "etag", response.Get("etag").Raw)
		out = append(appendMember(out, "lastModified", response.Get("lastModified").Raw), '}')
	}
	return out
}
