package scan

import (
	"fmt"
	"strings"
)

const (
	// maxMembers bounds the search for a repeated name. No FHIR type comes near it.
	maxMembers = 2000
	// maxLearnt is how many bytes of shapes a scanner keeps.
	maxLearnt = 1 << 20
	// shapeSize is about how many bytes one takes, with its places in the maps.
	shapeSize = 256
)

// A shape is the names that an object has had so far, which are all different. FHIR's
// objects have few shapes, so the next name is usually the one that came last time.
// One comparison then reads it, and shows that it is no repeat.
type shape struct {
	spelling
	next   *shape // the shape that followed it last time
	inner  *shape // where the objects under its last name begin
	member member // its last name, if that is noted

	other  *shape // what next was before
	before *shape // nil if it has no name yet
	name   string
	count  int
}

// nothing follows a shape that has had no follower, and matches no name.
var nothing = &shape{spelling: unmatched}

// shapes are those that a scanner has met, in this text and in earlier ones. A scanner
// that passes maxLearnt keeps no more of them, and is dropped after its text.
type shapes struct {
	after  map[step]*shape
	under  map[string]*shape // the inner shape for each name
	empty  *shape            // for the root, and under names that were not kept
	learnt int
}

type step struct {
	from *shape
	name string
}

func emptyShape() *shape { return &shape{spelling: unmatched, next: nothing, other: nothing} }

func newShapes() shapes {
	empty := emptyShape()
	empty.inner = empty
	return shapes{after: map[step]*shape{}, under: map[string]*shape{}, empty: empty}
}

// name reads any member's name and its colon, and gives the object its new shape.
func (s *scanner) name(f *frame, start int) int {
	from := f.shape
	if to := from.other; to.differs(ahead(s.text, start)) == 0 {
		from.next, from.other = to, from.next
		f.shape, f.name = to, spanOf(start, start+to.size-1)
		return start + to.size
	}
	end := s.string(start)
	if end < 0 {
		return end
	}
	f.name = spanOf(start, end)
	s.escapes = s.escapes || strings.Contains(s.text[start:end], `\`)
	if end = space(s.text, end); at(s.text, end) != ':' {
		return s.fail(end, "a missing colon")
	}
	if f.shape = s.after[step{from, s.str(f.name)}]; f.shape == nil {
		if f.shape = s.grow(from, f.name); f.shape == nil {
			return -1
		} else if s.learnt > maxLearnt {
			return end + 1 // the shape is not kept, so no other may lead to it
		}
	}
	if from.next != f.shape {
		from.next, from.other = f.shape, from.next
	}
	return end + 1
}

// grow makes a shape with one more name. It refuses a name that the object has
// already: gjson would take the first, and most clients the last.
func (s *scanner) grow(from *shape, quoted span) *shape {
	name := s.str(quoted)
	if from.count == maxMembers {
		s.fail(int(quoted.start), fmt.Sprintf("an object of over %d members", maxMembers))
		return nil
	}
	for earlier := from; earlier.before != nil; earlier = earlier.before {
		if earlier.name == name {
			s.fail(int(quoted.start), "a repeated member name")
			return nil
		}
	}
	to := emptyShape()
	to.before, to.name, to.count, to.member, to.inner = from, name, from.count+1, noted[name], s.empty
	if s.learnt = min(s.learnt+shapeSize+len(name), maxLearnt+1); s.learnt > maxLearnt {
		return to // its name aliases the text, which it does not outlive
	}
	to.name, to.spelling = strings.Clone(name), spell(s.raw(quoted))
	if s.under[name] == nil {
		s.under[to.name] = emptyShape()
	}
	to.inner, s.after[step{from, to.name}] = s.under[name], to
	return to
}
