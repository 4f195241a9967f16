package scan

import (
	"encoding/binary"
	"math/bits"
	"strings"
	"unsafe"
)

const (
	ones  = 0x0101010101010101
	highs = 0x8080808080808080
)

// plainEnd passes over the plain part of a string, eight bytes at a time. It stops
// at a quote, a backslash or a control character, or near the end of the text.
func plainEnd(text string, i int) int {
	for ; i <= len(text)-8; i += 8 {
		word := binary.LittleEndian.Uint64((*[8]byte)(unsafe.Add(unsafe.Pointer(unsafe.StringData(text)), i))[:])
		// Flipping one bit makes a quote the lowest byte after the control characters.
		if stops := ((word ^ ones*2 - ones*'!') | (word ^ ones*'\\' - ones)) &^ word & highs; stops != 0 {
			return i + bits.TrailingZeros64(stops)>>3
		}
	}
	return i
}

// string reads the string whose opening quote is at i.
func (s *scanner) string(i int) int {
	for i++; ; {
		i = plainEnd(s.text, i)
		switch c := at(s.text, i); {
		case c == '"':
			return i + 1
		case c == '\\':
			if i = s.escape(i + 1); i < 0 {
				return i
			}
		case c < ' ':
			return s.fail(i, "a control character in a string")
		default:
			i++
		}
	}
}

func (s *scanner) escape(i int) int {
	if strings.IndexByte(`"\/bfnrt`, at(s.text, i)) >= 0 {
		return i + 1
	}
	if at(s.text, i) != 'u' {
		return s.fail(i, "a bad escape")
	}
	for j := i + 1; j <= i+4; j++ {
		if c := at(s.text, j); c-'0' > 9 && (c|0x20)-'a' > 5 {
			return s.fail(j, "a bad escape")
		}
	}
	return i + 5
}
