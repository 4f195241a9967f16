package caddymodule

import (
	"sync/atomic"
	"time"
)

// On a reload Caddy stops keeping connections alive, and only then closes its old
// listener. A client whose answer ends in between dials again at once, and may reach
// that listener, which drops the connection. So a configuration that is being replaced
// lets no answer end until its listener is gone.
const (
	listenerCloses = 100 * time.Millisecond // after Cleanup, which does not wait for it
	longestHold    = time.Second            // in case the reload fails
)

type started struct {
	app *app
	at  time.Time
}

// lastStart is that of the newest configuration.
var lastStart atomic.Pointer[started]

// handover is one handler's part in a reload.
type handover struct {
	app         *app
	provisioned time.Time
	over        chan struct{}
}

func newHandover(a *app) *handover { return &handover{a, time.Now(), make(chan struct{})} }

// await returns at once, unless a newer configuration has just started.
func (h *handover) await() {
	if last := lastStart.Load(); last != nil && last.app != h.app && last.at.After(h.provisioned) {
		select {
		case <-h.over:
		case <-time.After(time.Until(last.at.Add(longestHold))):
		}
	}
}

func (h *handover) finish() {
	if h != nil {
		time.AfterFunc(listenerCloses, func() { close(h.over) })
	}
}
