package scan

import (
	"fmt"
	"strings"
)

// maxMembers bounds the search for a repeated name. No FHIR type comes near it.
const maxMembers = 2000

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
