package scan

import (
	"bytes"
	"fmt"
	"math"
	"sync"
	"unsafe"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/simd"
)

// Error says why a text is not FHIR JSON. It never quotes the text.
type Error struct {
	Offset  int
	Problem string
}

func (e *Error) Error() string { return fmt.Sprintf("%s at byte %d", e.Problem, e.Offset) }

// Parse scans one JSON value, which may follow a byte-order mark. The Document
// aliases data, which must not change while it is in use.
func Parse(data []byte, maxDepth int) (*Document, error) {
	if len(data) > math.MaxInt32 {
		return nil, &Error{0, "JSON of over 2 GiB"}
	}
	doc := documents.Get().(*Document)
	doc.text = unsafe.String(unsafe.SliceData(data), len(data))
	// Room for a Bundle of ordinary entries spares the garbage of growing.
	if entries := len(data) / 1024; entries > cap(doc.entries) {
		doc.nodes, doc.links, doc.entries = make([]node, 0, entries), make([]link, 0, 3*entries), make([]entry, 0, entries)
	}
	bitmap := simd.Stops(buffer.Get(len(data)/8+9), data)
	defer buffer.Put(bitmap)
	s := scanners.Get().(*scanner)
	defer s.release()
	s.Document, s.stops = doc, stops{unsafe.Pointer(&bitmap[0])}
	if s.outside == nil || s.maxDepth != maxDepth {
		s.outside, s.maxDepth = new(frame), maxDepth
	}
	if s.empty == nil {
		s.shapes = newShapes()
	}
	s.outside.shape = s.empty

	start := space(s.text, len(data)-len(bytes.TrimPrefix(data, []byte("\uFEFF"))))
	end := s.value(start)
	if end >= 0 && space(s.text, end) != len(data) {
		s.fail(end, "text after the JSON value")
	}
	if s.err != nil {
		doc.Release()
		return nil, s.err
	}
	if data[start] != '{' {
		doc.nodes = append(doc.nodes, node{span: spanOf(start, end), endLink: int32(len(doc.links))})
	}
	return doc, nil
}

// A scanner's methods take the offset at which to read, and return the offset
// after what they read, or -1 once err is set.
type scanner struct {
	*Document
	shapes
	stops    stops
	maxDepth int
	outside  *frame  // of all brackets; its chain has a frame for each depth reached so far
	notes    []notes // of the open objects that have any
	err      *Error
}

// frame is an open object or array.
type frame struct {
	outer, inner *frame
	depth        int
	shape        *shape // an array has this and the next from its holder
	name         span   // the last so far
	start        int32
	closer       byte
	where        place // of an array, that of its items
	noted        bool
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

func (s *scanner) release() {
	*s = scanner{shapes: s.shapes, outside: s.outside, maxDepth: s.maxDepth, notes: s.notes[:0]}
	if s.learnt <= maxLearnt {
		scanners.Put(s)
	}
}

func spanOf(start, end int) span { return span{int32(start), int32(end)} }

// fail stays out of line, to keep the loop in value small.
//
//go:noinline
func (s *scanner) fail(i int, problem string) int {
	if i >= len(s.text) {
		problem = "JSON that is cut short"
	}
	s.err = &Error{i, problem}
	return -1
}

func (s *scanner) deepen(f *frame, i int) bool {
	if f.depth >= s.maxDepth {
		s.fail(i, fmt.Sprintf("JSON nested deeper than %d levels", s.maxDepth))
		return false
	}
	f.inner = &frame{outer: f, depth: f.depth + 1}
	return true
}

// quoteCommaQuote is what follows a string in a compact object, as four gives it.
const quoteCommaQuote = '"' | ','<<8 | '"'<<16

// value reads a value with all that is in it. This is where the time goes, so it
// is one loop with few variables, whose common cases make no call.
func (s *scanner) value(i int) int {
	text, f, where := s.text, s.outside, atRoot

value:
	switch c := at(text, i); {
	case c == '"':
		end := s.stops.next(i + 1)
		if after := four(text, end); after&0xffffff == quoteCommaQuote && f.closer == '}' {
			i = end + 2
			goto member
		} else if byte(after) == '"' {
			i = end + 1
		} else if i = s.string(i); i < 0 {
			return i
		}
	case c|0x20 == '{': // or [
		if f.inner == nil && !s.deepen(f, i) {
			return -1
		}
		if f = f.inner; c == '{' {
			f.shape = f.outer.shape.inner
		} else {
			f.shape, f.name = f.outer.shape, f.outer.name
		}
		f.start, f.closer, f.where, f.noted = int32(i), c+2, where, false
		if where != atElement {
			s.opened(f)
		}
		if i++; at(text, i) <= ' ' {
			i = space(text, i)
		}
		if at(text, i) != f.closer {
			goto item
		}
	case isSpace[c]:
		i = space(text, i)
		goto value
	default:
		if i = s.literal(i); i < 0 {
			return i
		}
	}

after:
	for f.closer != 0 {
		switch c := at(text, i); {
		case c == ',':
			i++
			goto item
		case c == f.closer:
			if i++; f.noted && !s.closed(f, i) {
				return -1
			}
			f = f.outer
		case isSpace[c]:
			i = space(text, i)
		case f.closer == '}':
			return s.fail(i, "a missing comma or brace")
		default:
			return s.fail(i, "a missing comma or bracket")
		}
	}
	return i

item:
	if f.closer == ']' {
		if where = f.where; where == atEntry && at(text, space(text, i)) != '{' {
			return s.fail(space(text, i), "an entry that is not an object")
		}
		goto value
	}
	if at(text, i) != '"' {
		if i = space(text, i); at(text, i) != '"' {
			return s.fail(i, "a missing member name")
		}
	}

member:
	if to := f.shape.next; to.differs(ahead(text, i)) == 0 {
		f.shape, f.name = to, spanOf(i, i+to.size-1)
		i += to.size
	} else if i = s.name(f, i); i < 0 {
		return i
	}
	if where = atElement; f.shape.member == 0 {
		goto value
	}
	if i = space(text, i); at(text, i) == '"' && f.shape.member <= fullURL {
		if i = s.noteText(f, f.shape.member, i); i < 0 {
			return i
		}
		goto after
	}
	if where = s.placeOf(f, f.shape.member, i); s.err != nil {
		return -1
	}
	goto value
}
