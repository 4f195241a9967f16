// Package buffer reuses the byte slices that hold responses, and bounds how
// much all requests hold together.
package buffer

import (
	"math/bits"
	"sync"
)

// Slices are pooled in four sizes for each power of two, so that none is more
// than a quarter too large. Larger ones are rare, and are sized to fit.
const (
	smallest = 4 << 10
	largest  = 8 << 20
)

var pools [4 * 24]sync.Pool

// class is the largest pooled size that is at most n, and the index of its pool.
func class(n int) (size, index int) {
	shift := bits.Len(uint(n)) - 3
	return n >> shift << shift, 4*shift + n>>shift
}

// Get returns an empty slice with room for n bytes.
func Get(n int) []byte {
	if n > largest {
		return make([]byte, 0, n)
	}
	n = max(n, smallest)
	size, index := class(n + 1<<(bits.Len(uint(n))-3) - 1)
	if b, ok := pools[index].Get().(*[]byte); ok {
		return *b
	}
	return make([]byte, 0, size)
}

// Put gives a slice back. Nothing may use it afterwards.
func Put(b []byte) {
	if cap(b) >= smallest && cap(b) <= largest {
		_, index := class(cap(b))
		b = b[:0]
		pools[index].Put(&b)
	}
}
