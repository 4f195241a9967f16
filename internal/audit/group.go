package audit

import (
	"runtime"
	"sync"
)

// maxGrouped is the most bytes that share a write. Past it, the copy would
// cost more than the system calls that it saves.
const maxGrouped = 32 << 10

// grouper lets requests that finish together share one append. Each still waits
// until its own lines are written, and learns whether they were.
type grouper struct {
	mu   sync.Mutex
	open *group
}

type group struct {
	lines []byte
	done  sync.WaitGroup
	err   error
}

var groupLines = sync.Pool{New: func() any { return new([8 * maxGrouped]byte) }}

func (g *grouper) append(lines []byte, write func([]byte) error) error {
	if len(lines) > maxGrouped {
		return write(lines)
	}
	g.mu.Lock()
	if open := g.open; open != nil && len(open.lines)+len(lines) <= cap(open.lines) {
		open.lines = append(open.lines, lines...)
		g.mu.Unlock()
		open.done.Wait()
		return open.err
	}
	room := groupLines.Get().(*[8 * maxGrouped]byte)
	defer groupLines.Put(room)
	own := &group{lines: append(room[:0], lines...)}
	own.done.Add(1)
	defer own.done.Done()
	g.open = own
	g.mu.Unlock()

	runtime.Gosched() // requests that are ready to run may be about to join
	g.mu.Lock()
	if g.open == own {
		g.open = nil
	}
	g.mu.Unlock()
	own.err = write(own.lines)
	return own.err
}
