// Command bench measures the gateway beside the same binary's plain
// reverse_proxy. docs/performance.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
)

type options struct {
	duration, soak                time.Duration
	rounds, connections, consents int
	exportSize                    uint64
	rows                          []string
	binary, profile, hapi         string
}

const timeLimit = 45 * time.Minute

// A study is a measurement with a table of its own.
type study struct {
	name string
	run  func(*bench, context.Context) error
	// slow ones run only when they are named, and linux ones read /proc.
	slow, linux bool
}

var studies = []study{
	{name: "latency", run: (*bench).latency},
	{name: "size", run: (*bench).size, linux: true},
	{name: "export", run: (*bench).export, linux: true},
	{name: "hapi", run: (*bench).behindHAPI, slow: true},
	{name: "scale", run: (*bench).scale, slow: true, linux: true},
	{name: "soak", run: (*bench).soakTest, slow: true, linux: true},
}

func main() {
	o, err := parseFlags()
	if err == nil {
		err = run(o)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags() (o options, err error) {
	var names []string
	for _, r := range rows {
		names = append(names, r.name)
	}
	usual := slices.Clone(names)
	for _, s := range studies {
		if names = append(names, s.name); !s.slow {
			usual = append(usual, s.name)
		}
	}
	flag.DurationVar(&o.duration, "duration", 2*time.Second, "of each measurement")
	flag.IntVar(&o.rounds, "rounds", 5, "measurements of each side of a row")
	flag.IntVar(&o.connections, "connections", 16, "requests in flight")
	flag.IntVar(&o.consents, "consents", 1_000_000, "the larger index of the scale row; the smaller has a hundredth")
	flag.DurationVar(&o.soak, "soak", 10*time.Minute, "the length of the soak row")
	flag.StringVar(&o.hapi, "hapi", "", "the base `URL` of a HAPI on loopback for the hapi row to fill, as tests/hapi/run starts one")
	flag.StringVar(&o.binary, "binary", "", "a consentgate to measure, in place of building one")
	flag.StringVar(&o.profile, "profile", "", "a `folder` for a CPU profile of the gateway on each row, taken in an extra round")
	chosen := flag.String("rows", strings.Join(usual, ","), "the rows to run; hapi, scale and soak are the others")
	size := flag.String("export", "1GiB", "the export's `size`")
	flag.Parse()

	for name := range strings.SplitSeq(*chosen, ",") {
		if name = strings.TrimSpace(name); !slices.Contains(names, name) {
			return o, fmt.Errorf("-rows: %q is none of %s", name, strings.Join(names, ", "))
		}
		o.rows = append(o.rows, name)
	}
	o.exportSize, err = humanize.ParseBytes(*size)
	switch {
	case flag.NArg() > 0:
		err = fmt.Errorf("%q is not a flag", flag.Arg(0))
	case err != nil || o.exportSize == 0:
		err = fmt.Errorf("-export takes a size such as 1GiB, not %q", *size)
	case o.duration <= 0 || o.rounds < 1 || o.connections < 1 || o.connections > 1000:
		err = errors.New("-duration and -rounds must be above zero, and -connections from 1 to 1000")
	case o.consents < 100 || o.consents > 10_000_000 || o.soak <= 0 || o.soak > timeLimit/2:
		err = fmt.Errorf("-consents must be from 100 to 10000000, and -soak above zero and at most %s", timeLimit/2)
	case slices.Contains(o.rows, "hapi") && !strings.HasPrefix(o.hapi, "http://127.0.0.1:"):
		err = errors.New("the hapi row needs -hapi http://127.0.0.1:PORT/fhir; tests/hapi/run starts such a server")
	case o.duration.Seconds()*float64(o.rounds)*float64(2*len(o.rows)) > timeLimit.Seconds()*0.8:
		err = fmt.Errorf("that would not end within the limit of %s", timeLimit)
	}
	return o, err
}

func run(o options) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, timeLimit)
	defer cancel()
	b := &bench{options: o}
	defer b.close()
	if err := b.setUp(ctx); err != nil {
		return err
	}

	fmt.Printf("%s %s/%s, %d cores, %d connections, medians of %d rounds of %s\n",
		runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), o.connections, o.rounds, o.duration)
	heading := sync.OnceFunc(func() { fmt.Print("\n", comparisonHeading) })
	for _, r := range rows {
		if slices.Contains(o.rows, r.name) {
			heading()
			if err := b.throughput(ctx, r); err != nil {
				return fmt.Errorf("%s: %w", r.name, err)
			}
		}
	}
	for _, s := range studies {
		if !slices.Contains(o.rows, s.name) {
			continue
		}
		if fmt.Println(); s.linux && runtime.GOOS != "linux" {
			fmt.Printf("The %s row reads /proc, so it needs Linux.\n", s.name)
		} else if err := s.run(b, ctx); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}
