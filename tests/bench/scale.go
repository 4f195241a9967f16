package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/testrig/registry"
)

// scale compares reads over a large index with reads over a hundredth of it.
func (b *bench) scale(ctx context.Context) error {
	fmt.Println("| Opt-outs | Build | The builder's processor time | Redis, for each | The builder's peak | Its reads/s just after | Another node's copy | That node's peak |\n| --- | --- | --- | --- | --- | --- | --- | --- |")
	var sides []*side
	for _, consents := range []int{b.consents / 100, b.consents} {
		n, err := b.site(ctx, consents)
		if err != nil {
			return err
		}
		defer n.Kill()
		sides = append(sides, filtered(n, page{}))
	}
	fmt.Print("\n", comparisonHeading)
	return b.compare(ctx, "scale", "the gateway, "+humanize.Comma(int64(b.consents/100))+" opt-outs", sides[0], sides[1])
}

// site has one node build an index of so many opt-outs, and returns another that uses it.
// The builder is stopped: it goes on to search for everyone's duplicates, which would
// slow both sides of a comparison.
func (b *bench) site(ctx context.Context, consents int) (*node, error) {
	mux := http.NewServeMux()
	mux.Handle("/", registry.New(consents, false))
	mux.Handle("GET /fhir/Observation/{id}", b.server)
	mux.HandleFunc("GET /fhir/Observation/last", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/fhir+json")
		fmt.Fprintf(w, `{"resourceType":"Observation","id":"last","subject":{"reference":"Patient/%s"}}`, registry.PatientID(consents-1))
	})
	server := httptest.NewServer(mux)
	b.cleanups = append(b.cleanups, server.Close)
	address, err := b.startRedis()
	if err != nil {
		return nil, err
	}
	start := func() (*node, error) {
		return b.startGateway(ctx, server.URL+"/fhir", address, fmt.Sprint("sweep_interval 24h\ndirect_copy_size ", consents))
	}

	build, err := b.build(ctx, start, address, consents)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	n, err := start()
	if err == nil {
		err = n.awaitCopy(ctx)
	}
	if err != nil {
		return nil, err
	}
	copied := time.Since(began)
	if _, _, err := b.get(ctx, n.origin+"/fhir/Observation/last", http.StatusForbidden, io.Discard); err != nil {
		return nil, err
	}
	peak, err := n.memory("VmHWM")
	fmt.Printf("| %s | %s | %.0f s | %s |\n", humanize.Comma(int64(consents)), build, copied.Seconds(), humanize.Bytes(peak))
	return n, err
}

// build runs the first node of a site, and returns its cells of the table.
func (b *bench) build(ctx context.Context, start func() (*node, error), redisAddress string, consents int) (string, error) {
	client := redis.NewClient(&redis.Options{Addr: redisAddress})
	defer client.Close()
	used := func() (int, error) { return strconv.Atoi(client.InfoMap(ctx, "memory").Item("Memory", "used_memory")) }
	empty, err := used()
	if err != nil {
		return "", err
	}
	began := time.Now()
	n, err := start()
	if err != nil {
		return "", err
	}
	defer n.Kill()
	took := time.Since(began)
	worked, err := n.processorTime()
	if err != nil {
		return "", err
	}
	if err := n.awaitCopy(ctx); err != nil {
		return "", err
	}
	reads := filtered(n, page{})
	if err := b.alternate(ctx, b.connections, reads); err != nil {
		return "", err
	}
	peak, err := n.memory("VmHWM")
	if err != nil {
		return "", err
	}
	n.Stop()
	full, err := used()
	return fmt.Sprintf("%.1f s | %.1f s | %d B | %s | %.0f", took.Seconds(), worked.Seconds(), (full-empty)/consents, humanize.Bytes(peak), median(reads.rates)), err
}

func (n *node) awaitCopy(ctx context.Context) error {
	return n.await(ctx, func() bool { return strings.Contains(n.Output(), "read this node's copy") })
}
