package optimport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/sync/errgroup"
	"golang.org/x/term"
)

const (
	// DefaultOrganization is kept with each Consent when the user names none.
	DefaultOrganization = "Opt-out list import"

	maxFile    = 256 << 20
	maxWorkers = 64
	// maxStreak is how many rows may fail one after another before the run stops.
	maxStreak = 8
)

// Options are the command's arguments. docs/import.md describes each.
type Options struct {
	Format
	File, Result         string
	Gateway, Token       string
	Certificate, Key, CA string
	Organization, User   string
	Workers              int
	DryRun               bool
	// Out takes the notes and the summary, and Progress the bar.
	Out, Progress io.Writer

	sleep func(context.Context, time.Duration) error
}

// Run imports a list. It returns an error unless every row was dealt with. Once
// the list is read, there is a result file however the run ends.
func Run(ctx context.Context, o Options) error {
	if o.Workers < 1 || o.Workers > maxWorkers {
		return fmt.Errorf("--workers must be from 1 to %d", maxWorkers)
	}
	if o.sleep == nil {
		o.sleep = sleep
	}
	var s *sender
	var err error
	if !o.DryRun || o.Gateway != "" {
		if s, err = newSender(o); err != nil {
			return err
		}
		defer s.client.CloseIdleConnections()
	}
	raw, input, err := readFile(o.File)
	if err != nil {
		return err
	}
	l, err := read(raw, o.Format, time.Now())
	if err != nil {
		return fmt.Errorf("%s: %w", o.File, err)
	}
	for _, note := range l.notes {
		fmt.Fprintln(o.Out, note)
	}
	ending, unsent := ".result.csv", notSent
	if o.DryRun {
		ending, unsent = ".dry-run.csv", ready
	}
	path := cmp.Or(o.Result, strings.TrimSuffix(o.File, filepath.Ext(o.File))+ending)
	done, err := marksDone(path)
	if err != nil {
		return err
	}
	if o.DryRun && len(done) > 0 {
		return fmt.Errorf("%s records an import, which a dry run must not replace; name another file with --result", path)
	}
	result, err := createResult(path, input)
	if err != nil {
		return err
	}
	var stopped error
	if !o.DryRun {
		if count := passOver(l.rows, s.url, done); count > 0 {
			fmt.Fprintf(o.Out, "Rows that %s shows as done are not sent again: %d. To send them, remove that file.\n", path, count)
		}
		stopped = s.sendAll(ctx, l.rows, o)
	}
	counts := map[string]int{}
	for _, r := range l.rows {
		r.outcome = cmp.Or(r.outcome, unsent)
		counts[r.outcome]++
	}
	// A mistyped --gateway must not cost the record of what is done.
	kept := len(done) > 0 && counts[optedOut]+counts[already] == 0 && counts[failed]+counts[notSent] > 0
	if !kept {
		err = replaceResult(result, l.rows)
	}
	if err := errors.Join(err, result.Close()); err != nil {
		return errors.Join(stopped, err)
	}
	for _, outcome := range []string{ready, optedOut, already, skipped, notFound, doubtful, invalid, failed, notSent} {
		if counts[outcome] > 0 {
			fmt.Fprintf(o.Out, "%8d %s\n", counts[outcome], outcome)
		}
	}
	if o.DryRun {
		fmt.Fprint(o.Out, "Nothing was sent. ")
	}
	if kept {
		fmt.Fprintf(o.Out, "No row went through, so %s still holds the earlier result.\n", path)
	} else {
		fmt.Fprintf(o.Out, "Each row's outcome is in %s.\n", path)
	}
	open := slices.DeleteFunc(slices.Clone(l.rows), func(r *row) bool { return slices.Contains([]string{ready, optedOut, already, skipped}, r.outcome) })
	if stopped == nil && len(open) > 0 {
		return fmt.Errorf("%d of %d rows need attention, the first on line %d: %s", len(open), len(l.rows), open[0].line, open[0].detail)
	}
	return stopped
}

func readFile(path string) ([]byte, os.FileInfo, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	var raw []byte
	if err == nil && info.Size() <= maxFile {
		raw, err = io.ReadAll(io.LimitReader(f, maxFile+1))
	}
	if err == nil && max(info.Size(), int64(len(raw))) > maxFile {
		err = fmt.Errorf("%s is larger than the limit of %d MiB; split it", path, maxFile>>20)
	}
	return raw, info, err
}

func (s *sender) sendAll(ctx context.Context, rows []*row, o Options) error {
	advance, finish := progress(o.Progress, len(rows))
	defer finish()
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(o.Workers)
	var mu sync.Mutex
	streak := 0
	for _, r := range rows {
		if running.Err() != nil {
			break
		}
		group.Go(func() error {
			sent := r.outcome == ""
			if sent {
				if err := s.send(running, r); err != nil {
					return err
				}
			}
			mu.Lock()
			defer mu.Unlock()
			if advance(); r.outcome == failed {
				if streak++; streak >= maxStreak {
					return fmt.Errorf("stopped after %d rows failed in turn: %s", streak, r.detail)
				}
			} else if sent {
				streak = 0
			}
			return nil
		})
	}
	if err := group.Wait(); ctx.Err() == nil {
		return err
	}
	return errors.New("interrupted; run the import again to finish it")
}

// progress draws a bar on a terminal. Anywhere else it prints a line for each tenth.
func progress(to io.Writer, total int) (advance, finish func()) {
	if f, ok := to.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		bar := progressbar.NewOptions(total, progressbar.OptionSetWriter(to), progressbar.OptionShowCount(),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetRenderBlankState(true))
		return func() { _ = bar.Add(1) }, func() { fmt.Fprintln(to) } // a bar that cannot be drawn stops nothing
	}
	done := 0
	return func() {
		if done++; done == total || total >= 100 && done*10/total > (done-1)*10/total {
			fmt.Fprintf(to, "%d of %d rows\n", done, total)
		}
	}, func() {}
}
