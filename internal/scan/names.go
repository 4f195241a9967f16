package scan

import (
	"fmt"
	"strings"
)

// maxMembers bounds the search for a repeated name. No FHIR type comes near it.
const maxMembers = 2000

// name reads any member's name and its colon, and returns its fingerprint too.
func (s *scanner) name(start int) (mark uint8, end int) {
	if end = s.string(start); end < 0 {
		return 0, end
	}
	s.names = append(s.names, spanOf(start, end))
	s.escapes = s.escapes || strings.Contains(s.text[start:end], `\`)
	if end = space(s.text, end); at(s.text, end) != ':' {
		return 0, s.fail(end, "a missing colon")
	}
	return fingerprintOf(s.str(s.names[len(s.names)-1])), end + 1
}

func (s *scanner) isLastName(name string) bool {
	last := s.names[len(s.names)-1]
	return s.text[last.start+1:last.end-1] == name || s.escapes && s.str(last) == name
}

// factor has, of some thousands that were tried, the fewest collisions in Synthea's resources.
const factor = 0x666b9db

// fingerprint tells most member names apart, so that few need comparing. The tail is
// the last two bytes before the closing quote, then that and the colon.
func fingerprint(tail uint32, length int) uint8 {
	return uint8((tail + uint32(length)<<16) * factor >> 24)
}

func fingerprintOf(name string) uint8 {
	tail := uint32('"' << 8)
	for _, c := range []byte(name[max(len(name)-2, 0):]) {
		tail = tail>>8 | uint32(c)<<8
	}
	return fingerprint(tail|quoteColon<<16, len(name))
}

// repeats refuses the last name if its object has it twice: gjson would take
// the first, and most clients the last.
func (s *scanner) repeats(f *frame) bool {
	earlier, name := s.names[f.firstName:len(s.names)-1], s.names[len(s.names)-1]
	if len(earlier) > maxMembers {
		s.fail(int(name.start), fmt.Sprintf("an object of over %d members", maxMembers))
		return true
	}
	for _, other := range earlier {
		if (s.escapes || other.end-other.start == name.end-name.start) && s.str(other) == s.str(name) {
			s.fail(int(name.start), "a repeated member name")
			return true
		}
	}
	return false
}
