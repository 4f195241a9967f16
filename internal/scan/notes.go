package scan

// place says what an object is, from the member that holds it.
type place uint8

const (
	atElement place = iota
	atRoot
	atEntry // of the outermost object
	atEntryResource
	atResource
	atContained
	atIdentifier
	atSearch
)

// notes are what the Document records of one object.
type notes struct {
	resourceType, id, reference, identifier, kind, fullURL, search span
	resource                                                       int32 // its node, plus one
	firstNode, firstLink                                           int32
}

const noResourceType = "an entry whose resource has no resourceType"

// member is a name that the Document takes note of.
type member uint8

// Up to fullURL, it is their strings that are noted.
const (
	resourceType member = iota + 1
	id
	reference
	valueURI
	valueURL
	kind
	fullURL
	entries
	resource
	outcome
	contained
	identifier
	search
)

var noted = map[string]member{
	"resourceType": resourceType, "id": id, "reference": reference, "valueUri": valueURI, "valueUrl": valueURL, "type": kind, "fullUrl": fullURL,
	"entry": entries, "resource": resource, "outcome": outcome, "contained": contained, "identifier": identifier, "search": search,
}

// notesOf takes the innermost open object.
func (s *scanner) notesOf(f *frame) *notes {
	if !f.noted {
		f.noted, s.notes = true, append(s.notes, notes{})
	}
	return &s.notes[len(s.notes)-1]
}

// opened is told of each object or array that is not at an ordinary element.
func (s *scanner) opened(f *frame) {
	if f.closer == '}' {
		found := s.notesOf(f)
		found.firstNode, found.firstLink = int32(len(s.nodes)), int32(len(s.links))
	} else if f.where == atRoot {
		f.where = atElement
	}
}

// noteText reads a member's string, and notes it.
func (s *scanner) noteText(f *frame, m member, start int) int {
	end := s.stops.next(start+1) + 1
	if at(s.text, end-1) != '"' {
		if end, s.escapes = s.string(start), true; end < 0 {
			return end
		}
	}
	switch found, value := s.notesOf(f), spanOf(start, end); m {
	case resourceType:
		found.resourceType = value
	case id:
		found.id = value
	case kind:
		found.kind = value
	case fullURL:
		found.fullURL = value
	case reference, valueURI, valueURL:
		if found.reference.end != 0 {
			s.links = append(s.links, link{reference: found.reference})
		}
		found.reference = value
	}
	return end
}

// placeOf is the place of a member whose value starts at i. It may set err.
func (s *scanner) placeOf(f *frame, m member, i int) place {
	switch first := at(s.text, i); {
	case m == resource && f.where == atEntry:
		if first != '{' && first != 'n' {
			s.fail(i, noResourceType)
		}
		return atEntryResource
	case m == resource, m == outcome:
		return atResource
	case m == contained:
		return atContained
	case m == entries && f.where == atRoot:
		if first != '[' && first != 'n' {
			s.fail(i, "entries that are not an array")
		}
		return atEntry
	case m == identifier && first == '{':
		s.notesOf(f)
		return atIdentifier
	case m == search && first == '{' && f.where == atEntry:
		return atSearch
	}
	return atElement
}

// earlier returns the first of two spans if they have the same text. Those who read
// a long page's types and modes then touch one place in memory, and not one for each entry.
func (s *scanner) earlier(first, second span) span {
	if s.raw(first) == s.raw(second) {
		return first
	}
	return second
}

// closed records an object that has notes, and reports whether it may stand where it does.
// An identifier, a search and an entry's resource also go into the notes of their holder.
func (s *scanner) closed(f *frame, end int) bool {
	whole, found := spanOf(int(f.start), end), &s.notes[len(s.notes)-1]
	s.notes = s.notes[:len(s.notes)-1]
	element := f.outer.name
	switch f.where {
	case atEntry:
		if n := len(s.entries); n > 0 {
			found.search = s.earlier(s.entries[n-1].search, found.search)
		}
		s.entries = append(s.entries, entry{whole, found.fullURL, found.search, found.resource - 1})
	case atIdentifier:
		s.notes[len(s.notes)-1].identifier = whole
	case atSearch:
		s.notes[len(s.notes)-1].search = whole
	case atEntryResource:
		if found.resourceType.end == 0 {
			s.fail(int(f.start), noResourceType)
			return false
		}
		s.notes[len(s.notes)-1].resource = int32(len(s.nodes)) + 1
		fallthrough
	case atRoot, atResource, atContained:
		if found.resourceType.end == 0 && f.where != atRoot {
			break
		}
		if found.reference.end != 0 { // as in DetectedIssue; a resource's identifier is its own
			s.links = append(s.links, link{element: element, reference: found.reference})
		}
		if n := len(s.nodes); n > 0 {
			found.resourceType = s.earlier(s.nodes[n-1].kind, found.resourceType)
		}
		s.nodes = append(s.nodes, node{whole, found.resourceType, found.id, found.firstNode, found.firstLink, int32(len(s.links)), f.where == atContained})
		return true
	}
	if found.reference.end != 0 || found.identifier.end != 0 {
		s.links = append(s.links, link{element, found.reference, found.identifier, found.kind})
	}
	return true
}
