package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
)

const comparisonHeading = "| Row | Answer | Compared with | Its requests/s | Gateway's requests/s | Ratio | Range |\n| --- | --- | --- | --- | --- | --- | --- |\n"

func (b *bench) throughput(ctx context.Context, r row) error {
	against, baseline := "reverse_proxy", &side{node: b.plain, path: r.path(), entries: r.entries, callers: r.callers}
	if r.patient != "" {
		against, baseline.node, baseline.path = "the gateway, no Consent", b.gateway, page{entries: r.entries, patient: unconsented}.path()
	}
	gateway := filtered(b.gateway, r.page)
	gateway.callers = r.callers
	if _, _, err := b.get(ctx, b.gateway.origin+"/fhir/Observation/"+withheldMark+"-00000009", http.StatusForbidden, io.Discard); err != nil {
		return err
	}
	return b.compare(ctx, r.name, against, baseline, gateway)
}

// compare prints a line of the table under comparisonHeading.
func (b *bench) compare(ctx context.Context, name, against string, baseline, gateway *side) error {
	if err := b.alternate(ctx, b.connections, baseline, gateway); err != nil {
		return err
	}
	ratios := gateway.over(baseline)
	fmt.Printf("| `%s` | %s | %s | %.0f | %.0f | %.2f | %.2f to %.2f |\n", name, humanize.Bytes(uint64(baseline.size)), against,
		median(baseline.rates), median(gateway.rates), median(ratios), slices.Min(ratios), slices.Max(ratios))
	if b.profile != "" {
		return b.takeProfile(ctx, name, gateway)
	}
	return nil
}

// latency has one request in flight, so that none waits for a core.
func (b *bench) latency(ctx context.Context) error {
	fmt.Println("| Row | Of | reverse_proxy, p50 | Added, p50 | reverse_proxy, p99 | Added, p99 |\n| --- | --- | --- | --- | --- | --- |")
	for _, r := range rows[:3] {
		plain, gateway := &side{node: b.plain, path: r.path(), entries: r.entries}, filtered(b.gateway, r.page)
		if err := b.alternate(ctx, 1, plain, gateway); err != nil {
			return err
		}
		fmt.Printf("| `latency` | `%s` |", r.name)
		for _, percent := range []int{50, 99} {
			fmt.Printf(" %.2f ms | %.2f ms |", plain.percentile(percent), gateway.percentile(percent)-plain.percentile(percent))
		}
		fmt.Println()
	}
	return nil
}

func (b *bench) takeProfile(ctx context.Context, name string, s *side) error {
	if err := os.MkdirAll(b.profile, 0o755); err != nil {
		return err
	}
	const seconds = 5
	var profile bytes.Buffer
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		_, err := b.load(ctx, s, b.connections, seconds*time.Second)
		return err
	})
	group.Go(func() error {
		_, _, err := b.get(ctx, fmt.Sprint("http://", s.admin, "/debug/pprof/profile?seconds=", seconds), http.StatusOK, &profile)
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(b.profile, name+".prof"), profile.Bytes(), 0o644)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
