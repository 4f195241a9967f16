package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/consentstore/storetest"
	"github.com/consentgate/consentgate/internal/optout"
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

// scale compares reads over a large index with reads over a hundredth of it.
func (b *bench) scale(ctx context.Context) error {
	var sides []*side
	var used int64
	for _, consents := range []int{b.consents / 100, b.consents} {
		address, err := b.startRedis()
		if err != nil {
			return err
		}
		// A sweep would remove the Consents that the canned server lacks.
		n, err := b.startGateway(b.server.base, address, "sweep_interval 24h")
		if err != nil {
			return err
		}
		defer n.Kill()
		if used, err = b.fill(ctx, address, consents); err != nil {
			return err
		}
		sides = append(sides, filtered(n, page{}))
	}
	fmt.Printf("With %s opt-outs, Redis uses %d bytes for each.\n\n%s", humanize.Comma(int64(b.consents)), used/int64(b.consents), comparisonHeading)
	return b.compare(ctx, "scale", "the gateway, "+humanize.Comma(int64(b.consents/100))+" opt-outs", sides[0], sides[1])
}

// fill puts opt-outs into a gateway's index, and returns the memory that they took.
func (b *bench) fill(ctx context.Context, address string, n int) (int64, error) {
	store, err := consentstore.OpenRedis(consentstore.RedisOptions{Address: "redis://" + address, Server: b.server.base + " " + optout.DefaultEIDSystem})
	if err != nil {
		return 0, err
	}
	defer store.Close()
	client := redis.NewClient(&redis.Options{Addr: address})
	defer client.Close()
	used := func() (int64, error) {
		return strconv.ParseInt(client.InfoMap(ctx, "memory").Item("Memory", "used_memory"), 10, 64)
	}
	before, err := used()
	if err != nil {
		return 0, err
	}
	var batch []consentstore.Record
	for i := range n {
		if batch = append(batch, storetest.OptOut(i)); len(batch) == 1000 || i == n-1 {
			if err := store.Put(ctx, batch); err != nil {
				return 0, err
			}
			batch = nil
		}
	}
	if count, err := store.Count(ctx); err != nil || count <= n {
		return 0, fmt.Errorf("the index has %d Consents, so it is not the gateway's: %w", count, err)
	}
	after, err := used()
	return after - before, err
}
