package main

import (
	"context"
	"fmt"
	"os"

	"github.com/dustin/go-humanize"
)

// sizes grow tenfold.
var sizes = []page{page1000, {entries: 10_000, patients: 100}, {entries: 100_000, patients: 100}}

// size measures how time and memory grow with an answer.
func (b *bench) size(ctx context.Context) error {
	fmt.Println("| Row | Answer | Time | Against the row above | Added memory | Against its size |\n| --- | --- | --- | --- | --- | --- |")
	var sides []*side
	var added []uint64
	for _, p := range sizes {
		// A new process for each, since memory that one leaves behind would serve the next.
		n, err := b.startGateway(ctx, b.server.base, b.redis, "")
		if err != nil {
			return err
		}
		defer n.Kill()
		s := filtered(n, p)
		grown, err := b.firstAnswer(ctx, s)
		if err != nil {
			return err
		}
		sides, added = append(sides, s), append(added, grown)
	}
	if err := b.alternate(ctx, 1, sides...); err != nil {
		return err
	}
	for i, s := range sides {
		size, took, growth := uint64(len(b.server.answers[sizes[i].code()])), s.percentile(50), ""
		if i > 0 {
			growth = fmt.Sprintf("%.1f", took/sides[i-1].percentile(50))
		}
		fmt.Printf("| `size` | %s | %.1f ms | %s | %s | %.1f |\n", humanize.Bytes(size), took, growth, humanize.Bytes(added[i]), float64(added[i])/float64(size))
	}
	return nil
}

// firstAnswer is the memory that one request adds to a process that has served only small ones.
func (b *bench) firstAnswer(ctx context.Context, s *side) (uint64, error) {
	if err := s.awaitCopy(ctx); err != nil {
		return 0, err
	}
	if err := b.check(ctx, filtered(s.node, page50)); err != nil {
		return 0, err
	}
	// This sets the peak back to the present size, so that the process's start does not count.
	if err := os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", s.Cmd.Process.Pid), []byte("5"), 0); err != nil {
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
