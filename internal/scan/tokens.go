package scan

import (
	"encoding/binary"
	"math/bits"
	"strings"
	"unsafe"
)

// at is the byte at i, or 0 past the end.
func at(text string, i int) byte {
	if uint(i) < uint(len(text)) {
		return text[i]
	}
	return 0
}

// four is the bytes from i on, the first lowest, or 0 if there are fewer.
func four(text string, i int) uint32 {
	if i > len(text)-4 {
		return 0
	}
	return binary.LittleEndian.Uint32((*[4]byte)(unsafe.Add(unsafe.Pointer(unsafe.StringData(text)), i))[:])
}

func space(text string, i int) int {
	for uint(i) < uint(len(text)) && isSpace[text[i]] {
		i++
	}
	return i
}

var isSpace = [256]bool{' ': true, '\t': true, '\r': true, '\n': true}

// stops points at the bitmap that simd.Stops gives for the text.
type stops struct{ bitmap unsafe.Pointer }

// next is the first quote, backslash or control character from i on, or the end
// of the text, which i must not be past.
func (s stops) next(i int) int {
	for ; ; i += 56 {
		if word := binary.LittleEndian.Uint64((*[8]byte)(unsafe.Add(s.bitmap, i>>3))[:]) >> (i & 7); word != 0 {
			return i + bits.TrailingZeros64(word)
		}
	}
}

// string reads the string whose opening quote is at i.
func (s *scanner) string(i int) int {
	for i++; ; {
		switch i = s.stops.next(i); at(s.text, i) {
		case '"':
			return i + 1
		case '\\':
			if i = s.escape(i + 1); i < 0 {
				return i
			}
		default:
			return s.fail(i, "a control character in a string")
		}
	}
}

func (s *scanner) escape(i int) int {
	switch at(s.text, i) {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return i + 1
	case 'u':
		for j := i + 1; j <= i+4; j++ {
			if c := at(s.text, j); c-'0' > 9 && (c|0x20)-'a' > 5 {
				return s.fail(j, "a bad escape")
			}
		}
		return i + 5
	}
	return s.fail(i, "a bad escape")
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
