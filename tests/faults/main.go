// Command faults runs gateways under load through faults, and checks that every
// acknowledged opt-out holds. docs/faults.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9/logging"
)

const maxDuration = 2 * time.Hour

type options struct {
	setup
	duration time.Duration
	overlap  int
	faults   []fault
}

func main() {
	logging.Disable() // the Redis client would report each fault
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	o, err := parseFlags(os.Args[1:], os.Stderr)
	if err == nil {
		err = run(ctx, o, os.Stdout, os.Stderr)
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "faults:", err)
		os.Exit(1)
	}
}

func parseFlags(args []string, usage io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("faults", flag.ContinueOnError)
	flags.SetOutput(usage)
	flags.Uint64Var(&o.seed, "seed", 1, "decides the order of the faults, their victims and the queries")
	flags.DurationVar(&o.duration, "for", 30*time.Minute, "after this, no further fault begins")
	flags.IntVar(&o.overlap, "overlap", 3, "the most faults at a time")
	flags.DurationVar(&o.staleness, "staleness", 2*time.Second, "the gateways' max_staleness")
	withSentinel := flags.Bool("sentinel", false, "a primary, a replica and a Sentinel in place of one Redis")
	withCluster := flags.Bool("cluster", false, "a Cluster of three primaries and a replica in place of one Redis")
	flags.StringVar(&o.binary, "binary", "", "a consentgate to check, in place of building one")
	chosen := flags.String("faults", "", "the `names` of the faults to run, with commas between (default all)")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is not a flag", flags.Arg(0))
	case o.duration <= 0 || o.duration > maxDuration:
		return o, fmt.Errorf("-for must be above zero, and %s at most", maxDuration)
	case o.overlap < 1:
		return o, errors.New("-overlap must be 1 or more")
	case o.staleness < time.Second || o.staleness > 10*time.Second:
		return o, errors.New("-staleness must be from 1s to 10s")
	case *withSentinel && *withCluster:
		return o, errors.New("-sentinel and -cluster exclude each other")
	case *withSentinel:
		o.layout = sentinel
	case *withCluster:
		o.layout = cluster
	}
	if *chosen == "" {
		o.faults = slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return f.needsSentinel() && o.layout != sentinel })
		return o, nil
	}
	for name := range strings.SplitSeq(*chosen, ",") {
		i := slices.IndexFunc(faults, func(f fault) bool { return f.name == strings.TrimSpace(name) })
		if i < 0 {
			return o, fmt.Errorf("-faults: %q is none of %s", name, names(faults, ", "))
		}
		if faults[i].needsSentinel() && o.layout != sentinel {
			return o, fmt.Errorf("-faults: %s needs -sentinel", faults[i].name)
		}
		o.faults = append(o.faults, faults[i])
	}
	return o, nil
}

func names(some []fault, separator string) string {
	var list []string
	for _, f := range some {
		list = append(list, f.name)
	}
	return strings.Join(list, separator)
}

// missing names a program that the checker needs and cannot find.
func missing() string {
	if _, err := exec.LookPath("redis-server"); err != nil {
		return "redis-server"
	}
	if libfaketime() == "" {
		return "libfaketime"
	}
	return ""
}

func run(ctx context.Context, o options, out, progress io.Writer) (err error) {
	if runtime.GOOS != "linux" {
		return errors.New("the checker runs on Linux only")
	}
	if name := missing(); name != "" {
		return fmt.Errorf("%s is missing: apt-get install %[1]s", name)
	}
	if o.dir, err = os.MkdirTemp("", "consentgate-faults-"); err != nil {
		return err
	}
	defer func() {
		if err == nil || ctx.Err() != nil {
			err = errors.Join(err, os.RemoveAll(o.dir))
		} else if os.Remove(o.dir) != nil {
			err = fmt.Errorf("%w\nThe logs are in %s", err, o.dir)
		}
	}()
	if o.binary == "" {
		o.skewed = canSkew
		o.binary, err = buildSkewed(ctx, o.dir)
	} else if o.binary, err = filepath.Abs(o.binary); err == nil {
		_, err = exec.LookPath(o.binary)
	}
	if err != nil {
		return err
	}
	if !o.skewed {
		fmt.Fprintln(progress, "Note:", noSkew)
	}
	r, err := startRig(ctx, o.setup)
	defer r.stop()
	if err != nil {
		return err
	}
	return r.campaign(o, out, progress)
}
