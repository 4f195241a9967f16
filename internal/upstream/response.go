package upstream

import (
	"cmp"
	"context"
	"net/http"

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

// Made is a Response that stands in for one of the server's. It takes over body.
func (s *Server) Made(status int, header http.Header, body []byte) *Response {
	return &Response{Status: status, Header: header, Body: body, maxDepth: s.options.MaxDepth}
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
	w := &recorder{ctx: ctx, tab: tab, limit: s.options.MaxResponse, declared: -1}
	err := s.send(ctx, req, w, acceptGzip)
	w.WriteHeader(http.StatusOK)
	switch {
	case w.err != nil || err != nil:
		return nil, cmp.Or(w.err, err)
	case w.declared > w.size && w.status != http.StatusNoContent && w.status != http.StatusNotModified:
		return nil, fhir.BadAnswer("it was cut short")
	}
	if w.size > 0 && w.sent.Get("Content-Encoding") != "" {
		if err := w.decode(); err != nil {
			return nil, err
		}
	}
	return &Response{Status: w.status, Header: w.sent, Body: w.take(), maxDepth: s.options.MaxDepth, tab: tab, held: w.held}, nil
}
