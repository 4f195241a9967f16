package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"
)

// get copies the body to w, and fails on any other status.
func (b *bench) get(ctx context.Context, url string, status int, w io.Writer) (http.Header, int64, error) {
	res, err := b.send(ctx, url, b.tokens[0])
	if err != nil {
		return nil, 0, err
	}
	size, err := take(res, status, w)
	return res.Header, size, err
}

func (b *bench) send(ctx context.Context, url, token string) (*http.Response, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	r.Header.Set("Authorization", "Bearer "+token)
	return b.client.Do(r)
}

func take(res *http.Response, status int, w io.Writer) (int64, error) {
	defer res.Body.Close()
	if res.StatusCode != status {
		body, _ := io.ReadAll(io.LimitReader(res.Body, 500))
		return 0, fmt.Errorf("%s gave %d and not %d: %s", res.Request.URL, res.StatusCode, status, body)
	}
	return io.Copy(w, res.Body)
}

// side is one half of a comparison.
type side struct {
	*node
	path     string
	entries  int // that the answer must have
	filtered bool
	callers  int
	leeway   int64 // by which an answer's length may differ

	size  int64 // of the answer that was checked
	rates []float64
	times []time.Duration
}

func filtered(n *node, p page) *side {
	return &side{node: n, path: p.path(), entries: p.entries - p.entries/10, filtered: true}
}

// over is, for each round, this side's rate over the other's.
func (s *side) over(other *side) (ratios []float64) {
	for round, rate := range s.rates {
		ratios = append(ratios, rate/other.rates[round])
	}
	return ratios
}

// percentile is in milliseconds.
func (s *side) percentile(percent int) float64 {
	slices.Sort(s.times)
	return s.times[len(s.times)*percent/100].Seconds() * 1000
}

// alternate checks both sides, warms them up, and measures them in turns.
func (b *bench) alternate(ctx context.Context, connections int, sides ...*side) error {
	for _, s := range sides {
		if err := b.check(ctx, s); err != nil {
			return err
		}
		if _, err := b.load(ctx, s, connections, b.duration); err != nil {
			return err
		}
		s.times = nil
	}
	turns := slices.Clone(sides)
	for range b.rounds {
		for _, s := range turns {
			rate, err := b.load(ctx, s, connections, b.duration)
			if err != nil {
				return err
			}
			s.rates = append(s.rates, rate)
		}
		slices.Reverse(turns) // so that a drift favours neither
	}
	return nil
}

// check makes sure that a side gives exactly the entries that it should.
func (b *bench) check(ctx context.Context, s *side) (err error) {
	var body bytes.Buffer
	if _, s.size, err = b.get(ctx, s.origin+s.path, http.StatusOK, &body); err != nil {
		return err
	}
	if s.entries == 0 && gjson.GetBytes(body.Bytes(), "resourceType").Str != "Observation" {
		return fmt.Errorf("%s is not an Observation", s.path)
	}
	got := int(gjson.GetBytes(body.Bytes(), "entry.#").Int())
	if leaks := s.filtered && bytes.Contains(body.Bytes(), []byte(withheldMark)); got != s.entries || leaks {
		return fmt.Errorf("%s has %d entries, and should have %d; withheld ones among them: %t", s.path, got, s.entries, leaks)
	}
	return nil
}

// load returns the requests a second. Every answer must be as long as the checked one.
func (b *bench) load(ctx context.Context, s *side, connections int, duration time.Duration) (float64, error) {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	url, before, start := s.origin+s.path, len(s.times), time.Now()
	for connection := range connections {
		group.Go(func() error {
			var times []time.Duration
			for caller, began := connection, time.Now(); times == nil || began.Sub(start) < duration; caller += connections + 1 {
				res, err := b.send(ctx, url, b.tokens[caller%max(s.callers, 1)]) //nolint:bodyclose // take closes it
				if err != nil {
					return err
				}
				if size, err := take(res, http.StatusOK, io.Discard); err != nil {
					return err
				} else if max(size-s.size, s.size-size) > s.leeway {
					return fmt.Errorf("%s gave %d bytes, and before %d", url, size, s.size)
				}
				now := time.Now()
				times, began = append(times, now.Sub(began)), now
			}
			mu.Lock()
			defer mu.Unlock()
			s.times = append(s.times, times...)
			return nil
		})
	}
	err := group.Wait()
	return float64(len(s.times)-before) / time.Since(start).Seconds(), err
}
