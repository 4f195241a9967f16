package scan

import (
	"encoding/binary"
	"strings"
	"unsafe"
)

// A spelling is a name with its quotes and its colon, as compact JSON has it.
type spelling struct {
	words, masks [3]uint64
	size         int
}

// unmatched is the spelling of a name that is long or has an escape. It asks for a
// zero where every name has its quote.
var unmatched = spelling{masks: [3]uint64{0xff}}

func spell(quoted string) spelling {
	var text, mask [24]byte
	if len(quoted) >= len(text) || strings.Contains(quoted, `\`) {
		return unmatched
	}
	p := spelling{size: copy(text[:], quoted+":")}
	copy(mask[:], strings.Repeat("\xff", p.size))
	for i := range p.words {
		p.words[i], p.masks[i] = binary.LittleEndian.Uint64(text[8*i:]), binary.LittleEndian.Uint64(mask[8*i:])
	}
	return p
}

// differs is 0 if text begins with the spelling.
func (p *spelling) differs(text *[24]byte) uint64 {
	return (binary.LittleEndian.Uint64(text[:])&p.masks[0] ^ p.words[0]) |
		(binary.LittleEndian.Uint64(text[8:])&p.masks[1] ^ p.words[1]) |
		(binary.LittleEndian.Uint64(text[16:])&p.masks[2] ^ p.words[2])
}

// ahead is the bytes from a quote on. Near the end of the text, it is bytes that match no spelling.
func ahead(text string, i int) *[24]byte {
	if i > len(text)-24 {
		return &lastQuote
	}
	return (*[24]byte)(unsafe.Add(unsafe.Pointer(unsafe.StringData(text)), i))
}

var lastQuote = [24]byte{'"'}
