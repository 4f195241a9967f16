package scan

import "strings"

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

// maybeNoted has the fingerprint of every name in noteText and placeOf.
var maybeNoted = func() (all [256]bool) {
	for name := range strings.FieldsSeq("resourceType id reference valueUri valueUrl type fullUrl entry resource outcome contained identifier search") {
		all[fingerprintOf(name)] = true
	}
	return all
}()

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

// noteText reads a member's string, and notes it if it is one that we record.
func (s *scanner) noteText(f *frame, start int) int {
	end := s.stops.next(start+1) + 1
	if at(s.text, end-1) != '"' {
		if end, s.escapes = s.string(start), true; end < 0 {
			return end
		}
	}
	switch value := spanOf(start, end); s.lastName() {
	case "resourceType":
		s.notesOf(f).resourceType = value
	case "id":
		s.notesOf(f).id = value
	case "reference", "valueUri", "valueUrl":
		found := s.notesOf(f)
		if found.reference.end != 0 {
			s.links = append(s.links, link{reference: found.reference})
		}
		found.reference = value
	case "type":
		s.notesOf(f).kind = value
	case "fullUrl":
		s.notesOf(f).fullURL = value
	case "entry", "resource":
		if s.placeOf(f, start); s.err != nil {
			return -1
		}
	}
	return end
}

// placeOf is the place of the member whose value starts at i. It may set err.
func (s *scanner) placeOf(f *frame, i int) place {
	switch name, first := s.lastName(), at(s.text, i); {
	case name == "resource" && f.where == atEntry:
		if first != '{' && first != 'n' {
			s.fail(i, noResourceType)
		}
		return atEntryResource
	case name == "resource", name == "outcome":
		return atResource
	case name == "contained":
		return atContained
	case name == "entry" && f.where == atRoot:
		if first != '[' && first != 'n' {
			s.fail(i, "entries that are not an array")
		}
		return atEntry
	case name == "identifier" && first == '{':
		s.notesOf(f)
		return atIdentifier
	case name == "search" && first == '{' && f.where == atEntry:
		return atSearch
	}
	return atElement
}

// closed records an object that has notes, and reports whether it may stand where it does.
// An identifier, a search and an entry's resource also go into the notes of their holder.
func (s *scanner) closed(f *frame, end int) bool {
	whole, found := spanOf(int(f.start), end), &s.notes[len(s.notes)-1]
	s.notes = s.notes[:len(s.notes)-1]
	var element span
	if f.firstName > 0 {
		element = s.names[f.firstName-1]
	}
	switch f.where {
	case atEntry:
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
		s.nodes = append(s.nodes, node{whole, found.resourceType, found.id, found.firstNode, found.firstLink, int32(len(s.links)), f.where == atContained})
		return true
	}
	if found.reference.end != 0 || found.identifier.end != 0 {
		s.links = append(s.links, link{element, found.reference, found.identifier, found.kind})
	}
	return true
}
