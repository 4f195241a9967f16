package scan

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"unsafe"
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
	s := scanner{Document: doc, maxDepth: maxDepth, names: make([]span, 0, 64)}

	start := space(s.text, len(data)-len(bytes.TrimPrefix(data, []byte("\uFEFF"))))
	end := s.value(start, 0, span{}, atRoot)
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

// place says what an object is, from the member that holds it.
type place uint8

const (
	atElement place = iota
	atRoot
	atEntry // of the outermost object
	atResource
	atContained
)

// A scanner's methods take the offset at which to read, and return the offset
// after what they read, or -1 once err is set.
type scanner struct {
	*Document
	maxDepth int
	names    []span // of the members of every open object
	err      *Error
}

func spanOf(start, end int) span { return span{int32(start), int32(end)} }

func (s *scanner) fail(i int, problem string) int {
	if i >= len(s.text) {
		problem = "JSON that is cut short"
	}
	s.err = &Error{i, problem}
	return -1
}

// at is the byte at i, or 0 past the end.
func at(text string, i int) byte {
	if uint(i) < uint(len(text)) {
		return text[i]
	}
	return 0
}

func space(text string, i int) int {
	for uint(i) < uint(len(text)) && isSpace[text[i]] {
		i++
	}
	return i
}

var isSpace = [256]bool{' ': true, '\t': true, '\r': true, '\n': true}

func (s *scanner) value(i, depth int, element span, where place) int {
	switch c := at(s.text, i); {
	case c == '"':
		return s.string(i)
	case c != '{' && c != '[':
		return s.literal(i)
	case depth >= s.maxDepth:
		return s.fail(i, fmt.Sprintf("JSON nested deeper than %d levels", s.maxDepth))
	case c == '{':
		return s.object(i, depth+1, element, where)
	case where == atRoot:
		return s.array(i, depth+1, element, atElement)
	}
	return s.array(i, depth+1, element, where)
}

func (s *scanner) array(i, depth int, element span, where place) int {
	text := s.text
	if i = space(text, i+1); at(text, i) == ']' {
		return i + 1
	}
	for {
		switch {
		case at(text, i) == '{' && depth < s.maxDepth:
			i = s.object(i, depth+1, element, where)
		case where == atEntry && at(text, i) != '{':
			return s.fail(i, "an entry that is not an object")
		default:
			i = s.value(i, depth, element, where)
		}
		if i < 0 {
			return i
		}
		switch i = space(text, i); at(text, i) {
		case ',':
			i = space(text, i+1)
		case ']':
			return i + 1
		default:
			return s.fail(i, "a missing comma or bracket")
		}
	}
}

func (s *scanner) literal(i int) int {
	for _, word := range [...]string{"true", "false", "null"} {
		if at(s.text, i) == word[0] && strings.HasPrefix(s.text[i:], word) {
			return i + len(word)
		}
	}
	if at(s.text, i) == '-' {
		i++
	}
	if at(s.text, i) == '0' {
		i++
	} else if i = s.digits(i); i < 0 {
		return i
	}
	if at(s.text, i) == '.' {
		if i = s.digits(i + 1); i < 0 {
			return i
		}
	}
	if at(s.text, i)|0x20 == 'e' {
		if i++; at(s.text, i) == '+' || at(s.text, i) == '-' {
			i++
		}
		return s.digits(i)
	}
	return i
}

func (s *scanner) digits(start int) int {
	i := start
	for at(s.text, i)-'0' <= 9 {
		i++
	}
	if i == start {
		return s.fail(i, "text that is not JSON")
	}
	return i
}
