package main

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
)

// sizes grow tenfold.
var sizes = []page{page1000, {entries: 10_000, patients: 100}, {entries: 100_000, patients: 100}}

// size measures how time and memory grow with an answer.
func (b *bench) size(ctx context.Context) error {
	fmt.Println("| Row | Answer | Time | Against the row above | Added memory | Against its size |\n| --- | --- | --- | --- | --- | --- |")
	previous := 0.0
	for _, p := range sizes {
		// A new process for each, since memory that one leaves behind would serve the next.
		n, err := b.startGateway(b.server.base, b.redis, "")
		if err != nil {
			return err
		}
		s := filtered(n, p)
		added, err := b.firstAnswer(ctx, s)
		if err == nil {
			err = b.alternate(ctx, 1, s)
		}
		if n.Kill(); err != nil {
			return err
		}
		size, took, growth := uint64(len(b.server.answers[p.code()])), s.percentile(50), ""
		if previous > 0 {
			growth = fmt.Sprintf("%.1f", took/previous)
		}
		fmt.Printf("| `size` | %s | %.1f ms | %s | %s | %.1f |\n", humanize.Bytes(size), took, growth, humanize.Bytes(added), float64(added)/float64(size))
		previous = took
	}
	return nil
}

// firstAnswer is the memory that one request adds to a process that has served only small ones.
func (b *bench) firstAnswer(ctx context.Context, s *side) (uint64, error) {
	if err := b.check(ctx, filtered(s.node, page50)); err != nil {
		return 0, err
	}
	before, err := s.memory("VmRSS")
	if err != nil {
		return 0, err
	}
	if err := b.check(ctx, s); err != nil {
		return 0, err
	}
	peak, err := s.memory("VmHWM")
	return max(peak, before) - before, err
}
