package upstream

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/buffer"
)

// Tab is what one client's request runs up: the memory of its bodies, and the
// time in which the FHIR server worked for it. The gateway's own queries stay
// off it, and their time is time added.
type Tab struct {
	RequestID string
	Memory    buffer.Share
	waited    atomic.Int64
	wrote     atomic.Bool
}

type tabKey struct{}

// Context returns a context whose requests go on the Tab.
func (t *Tab) Context(parent context.Context) context.Context {
	return context.WithValue(parent, tabKey{}, t)
}

// TabOf is the context's Tab, or nil.
func TabOf(ctx context.Context) *Tab {
	t, _ := ctx.Value(tabKey{}).(*Tab)
	return t
}

// Waited is the time spent on the FHIR server so far.
func (t *Tab) Waited() time.Duration { return time.Duration(t.waited.Load()) }

// Hold takes memory for n bytes of a body, and for the copy that is made of them.
// Once something may have been written it refuses nothing, or the client would
// send the write again.
func (t *Tab) Hold(ctx context.Context, n int64) error {
	switch {
	case t == nil:
	case t.wrote.Load():
		t.Memory.Overdraw(2 * n)
	default:
		return t.Memory.Take(ctx, 2*n)
	}
	return nil
}

func (t *Tab) letGo(n int64) {
	if t != nil {
		t.Memory.Return(2 * n)
	}
}

// begin notes a request, and returns the time for end.
func (t *Tab) begin(req Request) time.Time {
	if t == nil {
		return time.Time{}
	}
	if writes(req) {
		t.wrote.Store(true)
	}
	return time.Now()
}

// writes is false of searches and operations that are sent by POST.
func writes(req Request) bool {
	path, _, _ := strings.Cut(req.URL, "?")
	last := path[strings.LastIndexByte(path, '/')+1:]
	return req.Method != "" && req.Method != http.MethodGet && last != "_search" && (!strings.HasPrefix(last, "$") || strings.HasPrefix(last, "$meta-"))
}

func (t *Tab) end(began time.Time) {
	if t != nil {
		t.waited.Add(int64(time.Since(began)))
	}
}
