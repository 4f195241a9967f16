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
	return fingerprintOf(s.lastName()), end + 1
}

func (s *scanner) lastName() string { return s.str(s.names[len(s.names)-1]) }

// fingerprint tells most member names apart, so that few need comparing.
func fingerprint(length int, first, last byte) uint8 { return uint8(length)*11 + first*5 + last }

// fingerprintOf takes an empty name's quotes for its first and last bytes, as value does.
func fingerprintOf(name string) uint8 {
	if name == "" {
		return fingerprint(0, '"', '"')
	}
	return fingerprint(len(name), name[0], name[len(name)-1])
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
