package upstream

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
)

// Response is a whole answer of the FHIR server, decompressed.
type Response struct {
	Status int
	Header http.Header
	Body   []byte

	maxDepth int
	doc      *scan.Document
	tab      *Tab
	held     int64 // on the tab
}

// OK reports a status of 2xx.
func (r *Response) OK() bool { return r.Status/100 == 2 }

// Parse scans the body, which must be a resource.
func (r *Response) Parse() (*scan.Document, error) {
	if r.doc == nil {
		doc, err := scan.Parse(r.Body, r.maxDepth)
		if err != nil {
			return nil, fhir.BadAnswer("it is not FHIR JSON, having %v", err)
		}
		if doc.Root().Type() == "" {
			return nil, fhir.BadAnswer("it is JSON but not a FHIR resource")
		}
		r.doc = doc
	}
	return r.doc, nil
}

// Release lets the memory be used again. Nothing read from the body may be
// used afterwards. It is optional.
func (r *Response) Release() {
	if r.doc != nil {
		r.doc.Release()
	}
	buffer.Put(r.Body)
	r.tab.letGo(r.held)
	r.Body, r.doc, r.held = nil, nil, 0
}

// Do sends a request once, and holds the answer in memory.
func (s *Server) Do(ctx context.Context, req Request) (*Response, error) {
	if s.Around != nil && req.Method != "" && req.Method != http.MethodGet {
		return s.Around(ctx, req, s.onTab)
	}
	return s.onTab(ctx, req)
}

func (s *Server) onTab(ctx context.Context, req Request) (*Response, error) {
	tab := TabOf(ctx)
	defer tab.end(tab.begin(req))
	return s.do(ctx, req, tab)
}

func (s *Server) do(ctx context.Context, req Request, tab *Tab) (*Response, error) {
	ctx, cancel := context.WithTimeout(ctx, s.options.Timeout)
	defer cancel()
	w := &recorder{head: head{live: http.Header{}}, ctx: ctx, tab: tab, limit: s.options.MaxResponse, declared: -1}
	err := s.send(ctx, req, w)
	w.WriteHeader(http.StatusOK)
	switch {
	case w.err != nil || err != nil:
		return nil, cmp.Or(w.err, err)
	case w.declared > w.size && w.status != http.StatusNoContent && w.status != http.StatusNotModified:
		return nil, fhir.BadAnswer("it was cut short")
	}
	if w.size > 0 && w.sent.Get("Content-Encoding") != "" {
		packed := w.take()
		plain, err := decoded(w.sent, bytes.NewReader(packed))
		if err != nil {
			return nil, err
		}
		if err := w.fill(plain); err != nil {
			return nil, cmp.Or[error](w.err, fhir.BadAnswer("its gzip is damaged or cut short"))
		}
		buffer.Put(packed)
	}
	return &Response{Status: w.status, Header: w.sent, Body: w.take(), maxDepth: s.options.MaxDepth, tab: tab, held: w.held}, nil
}

func decoded(header http.Header, body io.Reader) (io.Reader, error) {
	switch strings.ToLower(strings.TrimSpace(header.Get("Content-Encoding"))) {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
		header.Del("Content-Length")
		plain, err := gzip.NewReader(body)
		if err != nil {
			return nil, fhir.BadAnswer("its gzip is damaged or cut short")
		}
		return plain, nil
	}
	return nil, fhir.BadAnswer("its Content-Encoding is not gzip")
}
