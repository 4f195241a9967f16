package upstream

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/fhir"
)

// head is the part of a ResponseWriter that takes the status and headers. The
// writers built on it share nothing with the client's, and can be neither
// unwrapped nor hijacked.
type head struct {
	live, sent http.Header
	status     int
}

func (h *head) Header() http.Header {
	if h.live == nil {
		h.live = http.Header{}
	}
	return h.live
}

// settle reports whether status is the first final one. Later changes to the
// header map are trailers, and are dropped.
func (h *head) settle(status int) bool {
	if h.status != 0 || status < http.StatusOK {
		return false
	}
	h.status, h.sent, h.live = status, h.Header(), nil
	return true
}

// Flush is here because proxies treat a writer without it as a fault.
func (h *head) Flush() {}

// recorder holds an answer, within the limit for one and the budget for all.
type recorder struct {
	head
	ctx                   context.Context
	tab                   *Tab
	body                  []byte
	full                  [][]byte // what came before body, if the length was not declared
	size                  int64
	limit, declared, held int64
	err                   error
}

func (w *recorder) WriteHeader(status int) {
	if !w.settle(status) {
		return
	}
	if n, err := strconv.ParseInt(w.sent.Get("Content-Length"), 10, 64); err == nil && n > 0 {
		w.declared = n
		if w.hold(n) == nil {
			w.body = buffer.Get(int(n) + 1) // a read needs room to find the end
		}
	}
}

// hold lets the body grow to size.
func (w *recorder) hold(size int64) error {
	switch {
	case w.err != nil:
	case size > w.limit:
		w.err = fhir.BadAnswer("it is larger than max_response_size, %d bytes", w.limit).Typed("too-long")
	case size > w.held:
		if w.err = w.tab.Hold(w.ctx, size-w.held); w.err == nil {
			w.held = size
		}
	}
	return w.err
}

func (w *recorder) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.size += int64(len(p)); w.hold(w.size) != nil {
		return 0, w.err
	}
	w.makeRoom(len(p))
	w.body = append(w.body, p...)
	return len(p), nil
}

// makeRoom starts another part instead of growing the body, which would copy a
// large one many times and leave each copy to the garbage collector.
func (w *recorder) makeRoom(n int) {
	if cap(w.body)-len(w.body) < n {
		if w.body != nil {
			w.full = append(w.full, w.body)
		}
		w.body = buffer.Get(max(n, int(min(w.size, 1<<20)), 16<<10))
	}
}

// take returns the whole body, and starts an empty one.
func (w *recorder) take() []byte {
	whole := w.body
	if w.full != nil {
		whole = buffer.Get(int(w.size))
		for _, part := range append(w.full, w.body) {
			whole = append(whole, part...)
			buffer.Put(part)
		}
	}
	w.body, w.full, w.size = nil, nil, 0
	return whole
}

// Handover returns the body that a Proxy should copy to w. If w holds answers
// in memory, the first Read after its header puts the whole body there, in reads
// as large as the socket gives and without a copy.
func Handover(w http.ResponseWriter, body io.ReadCloser) io.ReadCloser {
	if w, ok := w.(*recorder); ok {
		return &handover{body, w}
	}
	return body
}

type handover struct {
	io.ReadCloser
	to *recorder
}

func (h *handover) Read(p []byte) (int, error) {
	if h.to.status == 0 {
		return h.ReadCloser.Read(p)
	}
	return 0, cmp.Or(h.to.fill(h.ReadCloser), io.EOF)
}

func (w *recorder) fill(r io.Reader) error {
	for w.err == nil {
		w.makeRoom(1)
		n, err := r.Read(w.body[len(w.body):cap(w.body)])
		w.body, w.size = w.body[:len(w.body)+n], w.size+int64(n)
		if w.hold(w.size) == nil && err != nil {
			if errors.Is(err, io.EOF) {
				err = nil
			}
			return err
		}
	}
	return w.err
}
