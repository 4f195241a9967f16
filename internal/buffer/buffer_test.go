package buffer

import (
	"testing"
)

func TestGetIsEmptyAndLargeEnoughWhateverWasPut(t *testing.T) {
	sizes := []int{0, 1, 4095, 4096, 4097, 6000, 8191, 8192, 8 << 20, 8<<20 + 1}
	for _, put := range sizes {
		for _, n := range sizes {
			Put(make([]byte, put))
			if b := Get(n); len(b) != 0 || cap(b) < n {
				t.Errorf("Get(%d) after a Put of %d: length %d, capacity %d", n, put, len(b), cap(b))
			}
		}
	}
}
