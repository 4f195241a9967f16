package simd

import "golang.org/x/sys/cpu"

var wide = cpu.X86.HasAVX2

// wideStops does the whole blocks of text, and returns the rest. The bitmap has room.
func wideStops(bitmap, text []byte) (longer, rest []byte) {
	blocks := len(text) / 32
	if !wide || blocks == 0 {
		return bitmap, text
	}
	longer = bitmap[:len(bitmap)+4*blocks]
	stopsAVX2(&longer[len(bitmap)], &text[0], blocks)
	return longer, text[32*blocks:]
}

// wideCandidate finds the first place that has three of the needle's bytes. If it
// finds none, the needle is not before the place that it returns.
func wideCandidate(text, needle []byte) (at int, found bool) {
	last := len(needle) - 1
	blocks := (len(text) - last) / 32
	if !wide || blocks <= 0 {
		return 0, false
	}
	// A port's last digits tell one address from another on the same host.
	other := max(last-1, 0)
	at = candidateAVX2(&text[0], blocks, other, last, needle[0], needle[other], needle[last])
	return at, at < 32*blocks
}

//go:noescape
func stopsAVX2(bitmap, text *byte, blocks int)

// candidateAVX2 is the least i at which text[i] is a, text[i+second] is b and
// text[i+third] is c, or 32*blocks.
//
//go:noescape
func candidateAVX2(text *byte, blocks, second, third int, a, b, c byte) int
