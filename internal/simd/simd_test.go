package simd

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func checkStops(t *testing.T, text []byte) {
	t.Helper()
	bitmap := Stops([]byte("kept"), text)
	bitmap, kept := bytes.CutPrefix(bitmap, []byte("kept"))
	if !kept || 8*len(bitmap) < len(text)+64 {
		t.Fatalf("the bitmap of %q is %x", text, bitmap)
	}
	for i := range 8 * len(bitmap) {
		want := i >= len(text) || text[i] < ' ' || text[i] == '"' || text[i] == '\\'
		if got := bitmap[i/8]>>(i%8)&1 == 1; got != want {
			t.Fatalf("bit %d of %q is %t", i, text, got)
		}
	}
}

// The lengths reach the blocks of 32, the words of 8 after them, and the last bytes.
func TestStopsMarksEveryByteAtEveryPlace(t *testing.T) {
	for _, filler := range []byte{'a', '"', 0xff} {
		for length := range 100 {
			text := bytes.Repeat([]byte{filler}, length)
			checkStops(t, text)
			for c := 0; c < 256 && length > 0; c++ {
				at := (c + length) % length
				text[at] = byte(c)
				checkStops(t, text)
				text[at] = filler
			}
		}
	}
}

func TestIndexAgreesWithBytesIndex(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(length, letters int) []byte {
		text := make([]byte, length)
		for i := range text {
			text[i] = "ab\xff\x00:1"[random.IntN(letters)]
		}
		return text
	}
	found := 0
	for range 20_000 {
		letters := 1 + random.IntN(6)
		text, needle := word(random.IntN(400), letters), word(random.IntN(1<<random.IntN(7)), letters)
		if len(text) > 0 && random.IntN(2) == 0 {
			copy(text[random.IntN(len(text)):], needle)
		}
		want := bytes.Index(text, needle)
		if got := Index(text, needle); got != want {
			t.Fatalf("%q is at %d of %q, not at %d", needle, want, text, got)
		}
		if want >= 32 {
			found++
		}
	}
	if found < 1000 {
		t.Errorf("only %d needles lay past the first block", found)
	}
}

func FuzzSearches(f *testing.F) {
	f.Add([]byte(`{"url":"http:\/\/127.0.0.1:8080/fhir","other":"http://127.0.0.1:8081/fhir é"}`+"\n"), []byte("127.0.0.1:8081"))
	f.Fuzz(func(t *testing.T, text, needle []byte) {
		checkStops(t, text)
		if got, want := Index(text, needle), bytes.Index(text, needle); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	})
}
