package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "consentgate-faults-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if err := launch.DependOnSources(testrig.Root()); err != nil {
		return "", err
	}
	return buildSkewed(context.Background(), buildDir)
})

func binary(t *testing.T) string {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the checker runs on Linux only")
	}
	if name := missing(); name != "" {
		testrig.Missing(t, name, "apt-get install "+name)
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// start gives a rig that lasts as long as owner.
func start(t, owner *testing.T, s setup) *rig {
	t.Helper()
	s.binary, s.dir, s.seed, s.yielding, s.skewed = binary(t), owner.TempDir(), 1, true, canSkew
	r, err := startRig(owner.Context(), s)
	owner.Cleanup(r.stop)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func named(name string) fault {
	return faults[slices.IndexFunc(faults, func(f fault) bool { return f.name == name })]
}

// lanes share out the faults among rigs. One runs on each core: more would starve one
// another's change feeds on a slow machine.
var lanes = []struct {
	name   string
	layout layout
	faults []fault
}{
	{"redis", single, slices.DeleteFunc(slices.Clone(redisFaults), fault.needsSentinel)},
	{"sentinel", sentinel, append([]fault{named("redis-failover"), named("redis-split")}, otherFaults...)},
	{"server", single, serverFaults},
	{"gateway", single, gatewayFaults},
}

func TestOptOutsHoldThroughEveryFault(t *testing.T) {
	binary(t)
	for _, lane := range lanes {
		t.Run(lane.name, func(owner *testing.T) {
			owner.Parallel()
			var r *rig
			for _, f := range lane.faults {
				passed := owner.Run(f.name, func(t *testing.T) {
					if r == nil {
						r = start(t, owner, setup{staleness: 1500 * time.Millisecond, layout: lane.layout})
					}
					survive(t, r, f)
					if f.name == "clocks-apart" && !canSkew {
						t.Skip(noSkew)
					}
				})
				if !passed && r != nil {
					r.stop() // so that one failure does not bring on others
					r = nil
				}
			}
		})
	}
}

func survive(t *testing.T, r *rig, f fault) {
	results, err := r.round(f)
	if err == nil {
		err = r.verify()
	}
	t.Logf("%s; healed in %.1f s", results[0].during, results[0].healing.Seconds())
	if err != nil {
		t.Error(err)
	}
	if findings := r.ledger.takeFindings(); len(findings) > 0 {
		t.Errorf("%d findings:\n%s", len(findings), strings.Join(findings[:min(len(findings), 10)], "\n"))
	}
	if t.Failed() {
		for _, n := range r.nodes {
			log := n.Output()
			t.Logf("the end of the log of gateway %d:\n%s", n.number, log[max(0, len(log)-1500):])
		}
	}
}

func TestEveryFaultIsInALaneAndInTheManual(t *testing.T) {
	manual, err := os.ReadFile(filepath.Join(testrig.Root(), "docs", "faults.md"))
	if err != nil {
		t.Fatal(err)
	}
	inLane := map[string]bool{}
	for _, lane := range lanes {
		for _, f := range lane.faults {
			inLane[f.name] = true
		}
	}
	for _, f := range faults {
		if documented := strings.Contains(string(manual), "| `"+f.name+"` |"); !documented || !inLane[f.name] {
			t.Errorf("%s: in the manual %t, in a lane %t", f.name, documented, inLane[f.name])
		}
	}
}

func wantFinding(t *testing.T, findings []string, kind string) {
	t.Helper()
	if !slices.ContainsFunc(findings, func(finding string) bool { return strings.HasPrefix(finding, kind) }) {
		t.Errorf("no finding of %q among %q", kind, findings)
	}
}

func TestTheCheckerCatchesGatewaysThatShareNoIndex(t *testing.T) {
	t.Parallel()
	// The other gateways learn of an opt-out from the feed, two seconds later at most.
	r := start(t, t, setup{staleness: 10 * time.Second, unshared: true})
	var findings []string
	r.await(patience, func() bool {
		findings = r.ledger.takeFindings()
		return len(findings) > 0
	})
	wantFinding(t, findings, leak)
}

func TestTheCheckerCatchesWhatTheFHIRServerLosesOrRepeats(t *testing.T) {
	t.Parallel()
	r := start(t, t, setup{staleness: 2 * time.Second})
	people := r.ledger.optedOut()
	dropped, doubled := people[0], people[1]
	consents, err := r.server.all("Consent?_count=1000")
	if err != nil {
		t.Fatal(err)
	}
	change := func(consent string) {
		if err := r.server.store.Put([]byte(consent)); err != nil {
			t.Fatal(err)
		}
	}
	for _, consent := range consents {
		switch subjectOf(consent) {
		case dropped.id("patient"), dropped.eid():
			change(strings.Replace(consent.Raw, `"active"`, `"inactive"`, 1))
		case doubled.id("patient"), doubled.eid():
			change(strings.Replace(consent.Raw, `"id":"`, `"id":"copy-`, 1))
		}
	}
	// A Consent that no caller wrote makes a bystander's data go missing.
	change(strings.Replace(person(2).optOut().body, "consent-2", "stray", 1))

	var findings []string
	r.await(patience, func() bool {
		for _, p := range []person{dropped, 2} {
			r.load.ask(t.Context(), r.nodes[0], query{path: "/fhir/Patient/" + p.id("patient"), about: p})
		}
		findings = append(findings, r.ledger.takeFindings()...)
		all := strings.Join(findings, "\n")
		return strings.Contains(all, leak) && strings.Contains(all, needless)
	})
	if err := r.verify(); err != nil {
		t.Fatal(err)
	}
	findings = append(findings, r.ledger.takeFindings()...)
	for _, kind := range []string{leak, lost, repeated, needless} {
		wantFinding(t, findings, kind)
	}
}

func TestTheCommandOverlapsFaultsAndPrintsATable(t *testing.T) {
	t.Parallel()
	o, err := parseFlags([]string{"-binary", binary(t), "-seed", "1", "-for", "1ms", "-faults", "redis-slow, audit-sink-down"}, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	o.yielding = true
	var out, progress strings.Builder
	if err := run(t.Context(), o, &out, &progress); err != nil {
		t.Fatalf("%v\n%s", err, &progress)
	}
	for _, want := range []string{"| `redis-slow` | 1 |", "| `audit-sink-down` | 1 |", "1 rounds", " 0 findings"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestBadFlagsAreRefusedWithTheCause(t *testing.T) {
	for args, cause := range map[string]string{
		"-for 0s": "-for", "-for 3h": "-for", "-seed x": "-seed", "-overlap 0": "-overlap", "-staleness 1ms": "-staleness",
		"-faults redis": "none of redis-killed", "-faults redis-split": "-sentinel", "30m": "not a flag",
		"-sentinel -cluster": "exclude each other",
	} {
		if _, err := parseFlags(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", args, err)
		}
	}
}
