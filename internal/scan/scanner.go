package scan

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"unsafe"
)

// maxMembers bounds the search for a repeated name. No FHIR type comes near it.
const maxMembers = 2000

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

// members are the members of one object that the Document records.
type members struct {
	resourceType, id, reference, identifier, kind, fullURL, search span
	resource                                                       int32 // its node, plus one
}

// object is where the time goes. Its common case, a plain name with a plain
// string and no space around them, makes no call.
func (s *scanner) object(start, depth int, element span, where place) int {
	text, firstNode, firstLink, firstName := s.text, len(s.nodes), len(s.links), len(s.names)
	var found members
	var seen uint64

	i := space(text, start+1)
	for more := at(text, i) != '}'; more; {
		if at(text, i) != '"' {
			return s.fail(i, "a missing member name")
		}
		var name string
		end := plainEnd(text, i+1)
		if at(text, end) == '"' {
			name, end = text[i+1:end], end+1
		} else if end = s.string(i); end < 0 {
			return end
		} else if name = text[i+1 : end-1]; strings.Contains(name, `\`) {
			s.escapes = true
			name = s.str(spanOf(i, end))
		}
		quoted, bit := spanOf(i, end), fingerprint(name)
		if seen&bit != 0 && s.repeats(i, name, firstName) {
			return -1
		}
		seen |= bit
		s.names = append(s.names, quoted)

		if i = end; at(text, i) != ':' {
			if i = space(text, i); at(text, i) != ':' {
				return s.fail(i, "a missing colon")
			}
		}
		if i++; at(text, i) != '"' {
			i = space(text, i)
		}
		if at(text, i) != '"' {
			end = s.member(i, depth, name, quoted, where, &found)
		} else {
			if end = plainEnd(text, i+1) + 1; at(text, end-1) != '"' {
				end = s.string(i)
				s.escapes = s.escapes || bit&notedTexts != 0
			}
			if bit&notedTexts != 0 && end >= 0 {
				end = s.noteText(spanOf(i, end), name, where, &found)
			}
		}
		if i = end; i < 0 {
			return i
		}
		if at(text, i) == ',' && at(text, i+1) == '"' {
			i++
			continue
		}
		switch i = space(text, i); at(text, i) {
		case ',':
			i = space(text, i+1)
		case '}':
			more = false
		default:
			return s.fail(i, "a missing comma or brace")
		}
	}
	s.names = s.names[:firstName]

	whole := spanOf(start, i+1)
	switch {
	case where == atEntry:
		s.entries = append(s.entries, entry{whole, found.fullURL, found.search, found.resource - 1})
	case where == atRoot || where != atElement && found.resourceType.end != 0:
		if found.reference.end != 0 { // as in DetectedIssue; a resource's identifier is its own
			s.links = append(s.links, link{element: element, reference: found.reference})
		}
		s.nodes = append(s.nodes, node{whole, found.resourceType, found.id,
			int32(firstNode), int32(firstLink), int32(len(s.links)), where == atContained})
		return i + 1
	}
	if found.reference.end != 0 || found.identifier.end != 0 {
		s.links = append(s.links, link{element, found.reference, found.identifier, found.kind})
	}
	return i + 1
}

// notedTexts has the fingerprint of every name in noteText.
var notedTexts = func() (all uint64) {
	for _, name := range [...]string{"resourceType", "id", "reference", "valueUri", "valueUrl", "type", "fullUrl", "entry", "resource"} {
		all |= fingerprint(name)
	}
	return all
}()

// noteText notes a member whose value is a string, if it is one that we record.
func (s *scanner) noteText(value span, name string, where place, found *members) int {
	switch name {
	case "resourceType":
		found.resourceType = value
	case "id":
		found.id = value
	case "reference", "valueUri", "valueUrl":
		if found.reference.end != 0 {
			s.links = append(s.links, link{reference: found.reference})
		}
		found.reference = value
	case "type":
		found.kind = value
	case "fullUrl":
		found.fullURL = value
	case "entry":
		if where == atRoot {
			return s.fail(int(value.start), "entries that are not an array")
		}
	case "resource":
		if where == atEntry {
			return s.fail(int(value.start), "an entry whose resource has no resourceType")
		}
	}
	return int(value.end)
}

// member reads any other value, and notes it if it is one that we record.
func (s *scanner) member(i, depth int, name string, quoted span, where place, found *members) int {
	first, inner := at(s.text, i), atElement
	switch name {
	case "resource", "outcome":
		inner = atResource
	case "contained":
		inner = atContained
	case "entry":
		if where != atRoot {
			break
		}
		if inner = atEntry; first != '[' && first != 'n' {
			return s.fail(i, "entries that are not an array")
		}
	}
	var end int
	if first == '{' && depth < s.maxDepth {
		end = s.object(i, depth+1, quoted, inner)
	} else {
		end = s.value(i, depth, quoted, inner)
	}
	switch {
	case end < 0:
	case name == "identifier" && first == '{':
		found.identifier = spanOf(i, end)
	case name == "search":
		found.search = spanOf(i, end)
	case where == atEntry && name == "resource" && first != 'n':
		if n := len(s.nodes); n == 0 || s.nodes[n-1].span != spanOf(i, end) {
			return s.fail(i, "an entry whose resource has no resourceType")
		}
		found.resource = int32(len(s.nodes))
	}
	return end
}

// fingerprint tells most member names apart, so that few need comparing.
func fingerprint(name string) uint64 {
	if name == "" {
		return 1
	}
	return 1 << ((uint(len(name))*11 + uint(name[0])*5 + uint(name[len(name)-1])) & 63)
}

// repeats refuses a second member of one name: gjson would take the first, and
// most clients the last.
func (s *scanner) repeats(i int, name string, firstName int) bool {
	if len(s.names)-firstName > maxMembers {
		s.fail(i, fmt.Sprintf("an object of over %d members", maxMembers))
		return true
	}
	for _, earlier := range s.names[firstName:] {
		if (s.escapes || int(earlier.end-earlier.start) == len(name)+2) && s.str(earlier) == name {
			s.fail(i, "a repeated member name")
			return true
		}
	}
	return false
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
