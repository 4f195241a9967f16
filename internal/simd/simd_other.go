//go:build !amd64

package simd

func wideStops(bitmap, text []byte) (longer, rest []byte) { return bitmap, text }

func wideCandidate(_, _ []byte) (at int, found bool) { return 0, false }
