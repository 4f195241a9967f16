package policy

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/cover"
	"github.com/open-policy-agent/opa/v1/tester"
)

//go:embed starter
var starter embed.FS

// Init writes a site policy and its test to start from, and returns their names. It replaces no file.
func Init(dir string) ([]string, error) {
	names := []string{filepath.Join(dir, "site.rego"), filepath.Join(dir, "site_test.rego")}
	for _, name := range names {
		if _, err := os.Lstat(name); err == nil {
			return nil, fmt.Errorf("%s is there already, so nothing was written", name)
		}
	}
	root, err := fs.Sub(starter, "starter")
	if err != nil {
		return nil, err
	}
	return names, os.CopyFS(dir, root)
}

// TestOptions say which Rego tests to run, and how.
type TestOptions struct {
	// Dir is laid over the built-in policies. Coverage is of its files, or without it of the built-in ones.
	Dir string
	// Run is a regular expression for the names of tests.
	Run     string
	Verbose bool
	// MinCoverage is a percentage.
	MinCoverage float64
	Out         io.Writer
}

// Test runs Rego tests, on policies that have passed all the checks of a running gateway.
func Test(ctx context.Context, o TestOptions) error {
	sources, err := load(o.Dir, true)
	if err != nil {
		return err
	}
	c, err := sources.compile()
	if err != nil {
		return err
	}
	modules, err := sources.parse(true)
	if err != nil {
		return err
	}
	coverage := cover.New()
	running, err := tester.NewRunner().SetCompiler(newCompiler().WithEnablePrintStatements(true)).SetStore(c.data).SetModules(modules).
		RaiseBuiltinErrors(true).CapturePrintOutput(true).SetTimeout(6*evaluationLimit).
		SetCoverageQueryTracer(coverage).Filter(o.Run).RunTests(ctx, nil)
	if err != nil {
		return err
	}
	var results []*tester.Result
	for result := range running {
		results = append(results, result)
	}
	if len(results) == 0 {
		return errors.New("no test has such a name")
	}
	failed := c.reportTests(o, results)
	percent := c.reportCoverage(o, modules, coverage)
	switch {
	case failed > 0:
		return fmt.Errorf("%d of %d tests failed", failed, len(results))
	case percent < o.MinCoverage:
		return fmt.Errorf("the coverage of %.1f%% is below %g%%", percent, o.MinCoverage)
	}
	return ctx.Err()
}

func (c *compiled) reportTests(o TestOptions, results []*tester.Result) (failed int) {
	slices.SortFunc(results, func(a, b *tester.Result) int {
		return cmp.Or(cmp.Compare(a.Location.File, b.Location.File), cmp.Compare(a.Location.Row, b.Location.Row))
	})
	passed := map[bool]int{}
	for _, r := range results {
		own, outcome := c.site[r.Location.File], "FAIL"
		switch {
		case r.Skip:
			outcome = "SKIP"
		case r.Pass():
			outcome = "PASS"
			passed[own]++
		default:
			failed++
		}
		if outcome == "PASS" && !own && !o.Verbose {
			continue
		}
		fmt.Fprintf(o.Out, "%s  %s  %s\n", outcome, place(r.Location), r.Name)
		if r.Error != nil {
			fmt.Fprintf(o.Out, "      %v\n", r.Error)
		}
		for names, sub := range r.SubResults.Iter {
			if sub.Fail && len(sub.SubResults) == 0 {
				fmt.Fprintf(o.Out, "      case %s\n", strings.Join(names, ", "))
			}
		}
		if outcome == "FAIL" || o.Verbose {
			for line := range strings.Lines(string(r.Output)) {
				fmt.Fprint(o.Out, "      ", line)
			}
		}
	}
	fmt.Fprintf(o.Out, "\nTests: %d of the site's and %d built-in ones passed, %d failed\n", passed[true], passed[false], failed)
	return failed
}

func (c *compiled) reportCoverage(o TestOptions, modules map[string]*ast.Module, coverage *cover.Cover) (percent float64) {
	report, covered, missed := coverage.Report(modules), 0, 0
	var details strings.Builder
	for _, name := range slices.Sorted(maps.Keys(report.Files)) {
		f := report.Files[name]
		if modules[name] == nil || isTest(name) || c.site[name] != (o.Dir != "") {
			continue
		}
		covered, missed = covered+f.CoveredLines, missed+f.NotCoveredLines
		var rows []int
		for _, r := range f.NotCovered {
			rows = append(rows, r.Start.Row)
		}
		if slices.Sort(rows); len(rows) > 0 {
			fmt.Fprintf(&details, "  %s: no test reaches lines %s\n", name, strings.Trim(fmt.Sprint(slices.Compact(rows)), "[]"))
		}
	}
	if covered+missed == 0 {
		fmt.Fprintln(o.Out, "Coverage: the folder has no rules")
		return 0
	}
	percent = 100 * float64(covered) / float64(covered+missed)
	fmt.Fprintf(o.Out, "Coverage: %.1f%%\n%s", percent, &details)
	return percent
}
