package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
)

// Half of these ask for pages that together need more than the budget.
const (
	soakConnections = 64
	soakBudget      = "64MiB"
)

// soakTest samples a gateway's memory under a mixed load.
func (b *bench) soakTest(ctx context.Context) error {
	n, err := b.startGateway(ctx, b.server.base, b.redis, "memory_budget "+soakBudget)
	if err != nil {
		return err
	}
	defer n.Kill()
	var served, busy atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	end := time.Now().Add(b.soak)
	for connection := range soakConnections {
		url := n.origin + []page{page1000, page50, page1000, {}}[connection%4].path()
		group.Go(func() error {
			for caller := connection; time.Now().Before(end); caller++ {
				res, err := b.send(ctx, url, b.tokens[caller%len(b.tokens)]) //nolint:bodyclose // take closes it
				if err != nil {
					return err
				}
				count, status := &served, http.StatusOK
				if res.StatusCode == http.StatusServiceUnavailable {
					count, status = &busy, res.StatusCode
				}
				if _, err := take(res, status, io.Discard); err != nil {
					return err
				}
				count.Add(1)
			}
			return nil
		})
	}
	resident := ""
	group.Go(func() error {
		for range 5 {
			var samples []float64
			for range 20 {
				select {
				case <-time.After(b.soak / 100):
				case <-ctx.Done():
					return ctx.Err()
				}
				size, err := n.memory("VmRSS")
				if err != nil {
					return err
				}
				samples = append(samples, float64(size))
			}
			resident += fmt.Sprintf("%.0f, ", median(samples)/(1<<20))
		}
		return nil
	})
	if err := group.Wait(); err != nil {
		return err
	}
	peak, err := n.memory("VmHWM")
	fmt.Println("| Row | Length | Answered | 503 | Resident MiB in each fifth | Peak |\n| --- | --- | --- | --- | --- | --- |")
	fmt.Printf("| `soak` | %s | %d | %d | %s | %s |\n", b.soak, served.Load(), busy.Load(), resident[:len(resident)-2], humanize.IBytes(peak))
	return err
}
