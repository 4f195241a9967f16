package policy

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"sync"
	"time"
)

// pollInterval is how often a folder or a bundle's file is read. Reading it,
// unlike waiting for events, works through links and on every kind of mount.
const pollInterval = 250 * time.Millisecond

// source is where a site's policies come from.
type source struct {
	read     func(context.Context) (files, error)
	interval time.Duration
	// settles is true where a reader can meet half of an edit.
	settles bool

	start    sync.Once
	startErr error
	started  files
}

func newSource(o Options) (*source, error) {
	if o.Bundle == nil {
		return &source{read: func(context.Context) (files, error) { return load(o.Dir, false) }, interval: pollInterval, settles: true}, nil
	}
	b, err := newBundleReader(*o.Bundle)
	if err != nil {
		return nil, err
	}
	if o.Bundle.remote() {
		return &source{read: b.read, interval: cmp.Or(o.Bundle.Interval, time.Second)}, nil
	}
	return &source{read: b.read, interval: cmp.Or(o.Bundle.Interval, pollInterval), settles: true}, nil
}

// Start loads the policies unless that has been tried, and says how it went.
// After an error the Engine refuses everything.
func (e *Engine) Start(ctx context.Context) error {
	s := e.source
	s.start.Do(func() {
		if s.started, s.startErr = s.read(ctx); s.startErr == nil {
			s.startErr = e.use(s.started)
		}
		if s.startErr != nil {
			e.current.Store(e.refusing(s.startErr))
		}
	})
	return s.startErr
}

func (e *Engine) use(sources files) error {
	r, err := e.compile(sources)
	if err == nil {
		e.current.Store(r)
	}
	return err
}

// Load is the outcome of loading policies.
type Load struct {
	// Revision is the one in use afterwards, and Files the number of the site's files in it.
	Revision string
	Files    int
	// Err is why the last good policies were kept.
	Err error
}

// Watch takes up changes to the site's policies until ctx ends. It reports the
// first load, and each change once. Only one Watch may run on an Engine.
func (e *Engine) Watch(ctx context.Context, report func(Load)) {
	tell := func(err error) { report(Load{e.revision().id, e.revision().files, err}) }
	err := e.Start(ctx)
	tell(err)
	handled := reading{e.source.started, err}
	last := handled
	ticker := time.NewTicker(e.source.interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		var now reading
		now.files, now.err = e.source.read(ctx)
		// Half of an edit may compile, and lack a rule. So a change counts once it has been read twice.
		steady := !e.source.settles || now.equal(last)
		if last = now; !steady || now.equal(handled) || ctx.Err() != nil {
			continue
		}
		if handled = now; now.err != nil {
			tell(now.err)
		} else {
			tell(e.use(now.files))
		}
	}
}

type reading struct {
	files files
	err   error
}

func (r reading) equal(other reading) bool {
	return fmt.Sprint(r.err) == fmt.Sprint(other.err) && maps.Equal(r.files, other.files)
}
