package audit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/spool"
)

// Trail records events in the configured sinks. It is safe for concurrent use,
// and any number of Trails may share a data folder or a file.
type Trail struct {
	log     *slog.Logger
	file    *spool.File // nil if there are only remote sinks
	senders []*sender
	group   grouper

	used, failing atomic.Bool
	closing       sync.Once
	closeErr      error
}

// Open checks the settings and opens the files. It contacts nothing: events
// that an earlier run left in a spool are sent in the background.
func Open(s Settings, dataDir string, log *slog.Logger) (*Trail, error) {
	if log == nil {
		log = slog.Default()
	}
	t := &Trail{log: log}
	if err := t.open(s, dataDir); err != nil {
		_ = t.Close()
		return nil, fmt.Errorf("audit: %w", err)
	}
	return t, nil
}

func (t *Trail) open(s Settings, dataDir string) error {
	if err := s.clean(); err != nil {
		return err
	}
	remotes, err := remotesOf(s, t.log)
	if err != nil {
		return err
	}
	if dataDir == "" && (s.File == "" || len(remotes) > 0) {
		return errors.New("there is no data folder to keep events in")
	}
	if s.File == "" && len(remotes) == 0 {
		s.File = filepath.Join(dataDir, "audit.ndjson")
	}
	if s.File != "" {
		if t.file, err = openFile(s, t.log); err != nil {
			return fmt.Errorf("file: %w", err)
		}
	}
	spools, err := filepath.Abs(filepath.Join(dataDir, "audit-spool"))
	if err != nil {
		return err
	}
	for _, r := range remotes {
		sender, err := startSender(r, spools, s, t.log)
		if err != nil {
			return fmt.Errorf("spool: %w", err)
		}
		t.senders = append(t.senders, sender)
	}
	t.reportOtherSpools(spools)
	return nil
}

// reportOtherSpools points at events that wait for a sink which these settings
// lack. They are left alone: they may be another gateway's.
func (t *Trail) reportOtherSpools(spools string) {
	entries, _ := os.ReadDir(spools)
	for _, entry := range entries {
		dir := filepath.Join(spools, entry.Name())
		if !slices.ContainsFunc(t.senders, func(s *sender) bool { return s.dir == dir }) && spool.Waiting(dir) {
			t.log.Warn("audit events wait for a sink that this configuration does not have", "spool", dir)
		}
	}
}

// Record puts the events of an Access on disk. After an error, which is a
// *fhir.Refusal with status 503, nothing may be released. It records for a
// caller who has left, and after Close too. It keeps nothing of a.
func (t *Trail) Record(_ context.Context, a *Access) error {
	e := encoders.Get().(*encoder)
	err := t.group.append(e.encode(a, time.Now()), t.append)
	e.release()
	if err != nil {
		if !t.failing.Swap(true) {
			t.log.Error("audit events cannot be recorded, so requests are refused", "error", err)
		}
		return fhir.Unavailable("audit-unavailable",
			"The gateway cannot record this request in its audit trail, so it releases nothing. If it was a write, it may have taken effect.").Because(err)
	}
	if t.failing.Load() && t.failing.Swap(false) {
		t.log.Info("audit events are being recorded again")
	}
	return nil
}

// append writes to the spools first. They are the likelier to refuse, and the
// file then shows no release that did not happen.
func (t *Trail) append(lines []byte) error {
	for _, s := range t.senders {
		t.used.Store(true)
		if err := s.queue.Append(lines); err != nil {
			return fmt.Errorf("%s: %w", s.dir, err)
		}
	}
	if t.file == nil {
		return nil
	}
	return t.file.Append(lines)
}

// Backlog is the number of events that wait for remote sinks, counted once for
// each sink. It reads the disk, so it suits a metric and not a request.
func (t *Trail) Backlog() (total int64) {
	for _, s := range t.senders {
		n, err := s.queue.Len()
		if err != nil {
			s.log.Warn("the audit backlog could not be counted in full", "error", err)
		}
		total += n
	}
	return total
}

// Close flushes the files, and gives remote sinks a few seconds to take what
// waits. What they do not take stays in the spool, and is not an error.
func (t *Trail) Close() error {
	t.closing.Do(func() {
		errs := make([]error, len(t.senders)+1)
		var all sync.WaitGroup
		for i, s := range t.senders {
			// A Trail that only served to check a configuration contacts nothing.
			all.Go(func() { errs[i] = s.close(t.used.Load()) })
		}
		if t.file != nil {
			errs[len(t.senders)] = t.file.Close()
		}
		all.Wait()
		t.closeErr = errors.Join(errs...)
	})
	return t.closeErr
}
