// Package sample is a small in-memory FHIR R4 server for the demo and the
// tests. It speaks JSON only, has no access control or referential integrity,
// and gives the same answers to the same sequence of requests.
package sample

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
)

const (
	basePath = "/fhir"
	maxBody  = 256 << 20
)

// Options make the server imitate the habits of real ones.
type Options struct {
	// Paging is the shape of next links.
	Paging Paging
	// NoHistory answers type and system history with 404.
	NoHistory bool
	// IgnoreUnknown drops search parameters that would otherwise get 400,
	// even under Prefer: handling=strict.
	IgnoreUnknown bool
	// NoIdentifierModifier answers the :identifier modifier with 400.
	NoIdentifierModifier bool
	// Now is the clock, which exports may call concurrently. The default is time.Now.
	Now func() time.Time
}

// Server is an http.Handler with its FHIR base at /fhir. It is safe for
// concurrent use.
type Server struct {
	opts     Options
	routes   map[string]handler
	listings shelf[*listing]
	exports  shelf[*export]

	mu sync.RWMutex // guards store
	store
}

// New returns an empty server.
func New(opts Options) *Server {
	if opts.Now == nil {
		opts.Now = time.Now
	}
	s := &Server{opts: opts, store: newStore(opts.Now)}
	// The keys are a method and a shape; see call.shape.
	s.routes = map[string]handler{
		"GET metadata":         s.metadata,
		"GET ":                 s.search,
		"GET T":                s.search,
		"GET T/id/T":           s.search,
		"POST _search":         s.search,
		"POST T/_search":       s.search,
		"POST T/id/_search":    s.search,
		"POST T/id/T/_search":  s.search,
		"GET __page/id":        s.blazePage,
		"GET T/__page/id":      s.blazePage,
		"GET T/id":             s.read,
		"GET T/id/_history/id": s.read,
		"GET _history":         s.history,
		"GET T/_history":       s.history,
		"GET T/id/_history":    s.history,
		"POST ":                s.bundle,
		"POST T":               s.create,
		"PUT T":                s.update,
		"PUT T/id":             s.update,
		"PATCH T":              s.patch,
		"PATCH T/id":           s.patch,
		"DELETE T":             s.delete,
		"DELETE T/id":          s.delete,

		"GET Patient/id/$everything":   s.everything,
		"GET Encounter/id/$everything": s.everything,
		"GET Observation/$lastn":       s.lastn,
		"GET Composition/id/$document": s.document,
		"POST Patient/$match":          s.match,
		"GET T/id/$meta":               s.meta,
		"POST T/id/$meta-add":          s.changeMeta,
		"POST T/id/$meta-delete":       s.changeMeta,
		"GET $export":                  s.startExport,
		"GET Patient/$export":          s.startExport,
		"GET Group/id/$export":         s.startExport,
		"GET _export/id":               s.exportStatus,
		"GET _export/id/T":             s.exportFile,
		"DELETE _export/id":            s.cancelExport,
	}
	return s
}

type handler func(*call) (*reply, error)

// ServeHTTP answers one FHIR request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	rep, err := s.answer(w, r)
	if err != nil {
		rep = refusal(err)
	}
	h := w.Header()
	if len(rep.body) > 0 {
		h.Set("Content-Type", fhir.MediaType+";charset=utf-8")
		h.Set("Content-Length", strconv.Itoa(len(rep.body)))
	}
	if v := rep.version; v != nil {
		h.Set("ETag", v.etag())
		h.Set("Last-Modified", v.at.Format(http.TimeFormat))
		if v.body != nil {
			h.Set("Content-Location", baseOf(r)+"/"+v.location())
		}
		if rep.wrote {
			h.Set("Location", baseOf(r)+"/"+v.location())
		}
	}
	maps.Copy(h, rep.header)
	w.WriteHeader(rep.status)
	if r.Method != http.MethodHead {
		_, _ = w.Write(rep.body)
	}
}

func baseOf(r *http.Request) string { return "http://" + r.Host + basePath }

// answer holds the lock only between reading the request and sending the
// reply, so that a slow client stalls no other.
func (s *Server) answer(w http.ResponseWriter, r *http.Request) (*reply, error) {
	path, found := strings.CutPrefix(r.URL.Path+"/", basePath+"/")
	if !found {
		return nil, fail(404, "the FHIR base is %s", basePath)
	}
	var body []byte
	var err error
	if r.Body != nil {
		if body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody)); err != nil {
			return nil, fail(413, "the body is cut short or over %d bytes: %v", maxBody, err)
		}
	}
	c, err := newCall(r.Method, baseOf(r), path, r.URL.RawQuery, r.Header, body)
	if err != nil {
		return nil, err
	}
	format := cmp.Or(c.query.Get("_format"), r.Header.Get("Accept"))
	if c.part(0) != "Binary" && strings.Contains(format, "xml") && !strings.Contains(format, "json") && !strings.Contains(format, "*/*") {
		return nil, fail(406, "this server speaks JSON only")
	}
	if c.method == http.MethodGet {
		s.mu.RLock()
		defer s.mu.RUnlock()
	} else {
		defer s.lock()()
	}
	rep, err := s.dispatch(c)
	if err == nil {
		rep.body = rep.content(c)
	}
	return rep, err
}

// lock takes the write lock. What it returns makes the changes final.
func (s *Server) lock() (unlock func()) {
	s.mu.Lock()
	return func() {
		s.undo = nil
		s.mu.Unlock()
	}
}

func (s *Server) dispatch(c *call) (*reply, error) {
	shape := c.shape()
	shapes := []string{shape, c.part(0) + strings.TrimPrefix(shape, "T")}
	for _, shape := range shapes {
		if h := s.routes[c.method+" "+shape]; h != nil {
			return h(c)
		}
		// An operation that GET can invoke also takes Parameters by POST.
		if h := s.routes["GET "+shape]; h != nil && c.method == http.MethodPost && strings.Contains(shape, "$") {
			if _, err := c.parameters(); err != nil {
				return nil, err
			}
			return h(c)
		}
	}
	return nil, fail(404, "this server does not know %s /%s", c.method, strings.Join(c.path, "/"))
}
