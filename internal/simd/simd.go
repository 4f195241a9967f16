// Package simd holds the two searches that pass over every byte of an answer.
// With AVX2 they take 32 bytes at a time. Other processors, and the last bytes
// of each text, take the plain Go in this file.
package simd

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// Stops appends a bitmap of the bytes that end the plain part of a JSON string:
// quotes, backslashes and control characters. Bit i%8 of byte i/8 is text[i]'s.
// The bits after the text's are set, and there are at least 64 of them.
func Stops(bitmap, text []byte) []byte {
	bitmap = slices.Grow(bitmap, len(text)/8+9)
	bitmap, text = wideStops(bitmap, text)
	for ; len(text) >= 8; text = text[8:] {
		bitmap = append(bitmap, stopsIn(binary.LittleEndian.Uint64(text)))
	}
	var last [8]byte // a zero is a control character
	copy(last[:], text)
	return binary.LittleEndian.AppendUint64(append(bitmap, stopsIn(binary.LittleEndian.Uint64(last[:]))), ^uint64(0))
}

func stopsIn(word uint64) byte {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	// Flipping one bit makes a quote the lowest byte after the control characters.
	// Each sum carries into a byte's high bit if the byte is not what is sought.
	low := word &^ highs
	plain := (low ^ ones*2 + ones*(0x80-'!')) & (low ^ ones*'\\' + ones*0x7f)
	return byte(highs &^ (plain | word) >> 7 * 0x0102040810204080 >> 56)
}

// Index is bytes.Index, which is slow where a needle's first byte is common.
func Index(text, needle []byte) int {
	from := 0
	for misses := 0; len(needle) > 0 && misses < 16+from/32; misses++ {
		at, found := wideCandidate(text[from:], needle)
		if from += at; !found {
			break
		} else if bytes.HasPrefix(text[from:], needle) {
			return from
		}
		from++
	}
	if i := bytes.Index(text[from:], needle); i >= 0 {
		return from + i
	}
	return -1
}
