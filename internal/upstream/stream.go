package upstream

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/consentgate/consentgate/internal/fhir"
)

// Stream is an answer whose body is read as it arrives, decompressed. A body
// that is cut short ends in an error, never in io.EOF.
type Stream struct {
	Status int
	Header http.Header
	io.Reader
	close func()
}

// Close ends the exchange.
func (s *Stream) Close() { s.close() }

// Open sends a request once, and returns when the headers have come.
func (s *Server) Open(ctx context.Context, req Request) (*Stream, error) {
	ctx, cancel := context.WithCancel(ctx)
	reader, writer := io.Pipe()
	w := &piper{body: writer, settled: make(chan struct{})}
	failed := make(chan error, 1)
	go func() {
		err := s.send(ctx, req, w, acceptPlain)
		if err != nil && w.status == 0 {
			failed <- err
			return
		}
		w.WriteHeader(http.StatusOK)
		writer.CloseWithError(err)
	}()
	stop := func() {
		cancel()
		reader.Close()
	}
	timeout := time.NewTimer(s.options.Timeout)
	defer timeout.Stop()
	select {
	case err := <-failed:
		stop()
		return nil, err
	case <-timeout.C:
		stop()
		return nil, fhir.Refuse(http.StatusGatewayTimeout, "upstream-timeout", "The FHIR server did not answer in time.")
	case <-w.settled:
	}
	return newStream(w.status, w.sent, reader, stop)
}

// OpenElsewhere is Open for an absolute URL on another host, which the server has
// named as the place of its files. It gets credentials only if withToken.
func (s *Server) OpenElsewhere(ctx context.Context, client *http.Client, req Request, withToken bool) (*Stream, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, req.URL, nil)
	if err != nil {
		return nil, fhir.BadAnswer("it holds a link that is not a URL")
	}
	r.Header["Accept"] = req.Header["Accept"]
	if withToken {
		own, err := s.build(ctx, Request{Header: req.Header})
		if err != nil {
			return nil, err
		}
		r.Header["Authorization"] = own.Header["Authorization"]
	}
	res, err := client.Do(r) //nolint:bodyclose // the Stream closes it
	if err != nil {
		return nil, fhir.Refuse(http.StatusBadGateway, "upstream-unreachable", "The FHIR server's storage could not be reached.").Because(withoutURL(err))
	}
	return newStream(res.StatusCode, res.Header, res.Body, func() { res.Body.Close() })
}

// newStream calls stop on Close, or at once if it fails.
func newStream(status int, header http.Header, body io.Reader, stop func()) (*Stream, error) {
	plain, err := decoded(header, body, new(gzip.Reader))
	if err != nil {
		stop()
		return nil, err
	}
	return &Stream{Status: status, Header: header, Reader: plain, close: stop}, nil
}

type piper struct {
	head
	body    io.Writer
	settled chan struct{}
}

func (w *piper) WriteHeader(status int) {
	if w.settle(status) {
		close(w.settled)
	}
}

func (w *piper) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.body.Write(p)
}
