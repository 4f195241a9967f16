// Package upstream talks to the FHIR server: for clients' requests, and for the
// gateway's own queries. Both take the same way, through one Proxy.
package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/consentgate/consentgate/internal/fhir"
)

// Options describe a FHIR server. A limit that is zero takes its default.
type Options struct {
	Base        string
	Aliases     []string // other base URLs that mean this server
	Proxy       Proxy
	Tokens      oauth2.TokenSource // the gateway's own credentials, if any
	Timeout     time.Duration
	MaxResponse int64
	MaxDepth    int
}

// Server is one FHIR server.
type Server struct {
	// Around, if set before the first request, sends each request that is not a GET.
	Around func(ctx context.Context, req Request, send func(context.Context, Request) (*Response, error)) (*Response, error)

	options Options
	base    *url.URL
	bases   fhir.Bases
}

// ParseBase checks a base URL, and drops a trailing slash.
func ParseBase(base string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimRight(strings.TrimSpace(base), "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, errors.New("a base URL looks like http://host:8080/fhir")
	}
	if u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("a base URL has no credentials, query or fragment")
	}
	return u, nil
}

// New checks the options. It does not contact the server.
func New(o Options) (*Server, error) {
	base, err := ParseBase(o.Base)
	if err != nil {
		return nil, err
	}
	if o.Timeout == 0 {
		o.Timeout = 2 * time.Minute
	}
	if o.MaxResponse == 0 {
		o.MaxResponse = 256 << 20
	}
	if o.MaxDepth == 0 {
		o.MaxDepth = 200
	}
	return &Server{options: o, base: base, bases: append(fhir.Bases{base.String()}, o.Aliases...)}, nil
}

// Bases are the server's base URL, then its aliases.
func (s *Server) Bases() fhir.Bases { return s.bases[:len(s.bases):len(s.bases)] }

// MaxDepth is the deepest nesting that a resource may have.
func (s *Server) MaxDepth() int { return s.options.MaxDepth }

// MaxResponse is the most bytes that one answer may hold in memory.
func (s *Server) MaxResponse() int64 { return s.options.MaxResponse }

// Request is a request to the FHIR server.
type Request struct {
	Method string // GET when empty
	// URL is below the base, as in "Patient/1" or "?_type=Patient", or else a
	// path from the root of the server, as Link returns.
	URL    string
	Header http.Header // an Authorization here replaces the gateway's own
	Body   []byte
}

// Link turns a link that the server gave into a Request's URL. The link's host
// is dropped: servers behind proxies often misname themselves, and nothing the
// gateway sends may go elsewhere.
func (s *Server) Link(link string) (string, error) {
	link, query, hasQuery := strings.Cut(link, "?")
	u, err := url.Parse(link)
	if err != nil {
		return "", fhir.BadAnswer("it holds a link that is not a URL")
	}
	path := u.EscapedPath()
	if path == "" && u.Host == "" || path != "" && path[0] != '/' {
		path = s.base.EscapedPath() + "/" + path
	}
	for _, alias := range s.options.Aliases {
		if rest, ok := strings.CutPrefix(link, alias); ok && (rest == "" || rest[0] == '/') {
			path = s.base.EscapedPath() + rest
		}
	}
	path = "/" + strings.TrimLeft(path, "/")
	if hasQuery {
		path += "?" + rawInQueries.Replace(query)
	}
	return path, nil
}

var rawInQueries = strings.NewReplacer("|", "%7C", " ", "%20", `\`, "%5C", `"`, "%22")

// send runs one exchange, and writes the answer to w.
func (s *Server) send(ctx context.Context, req Request, w http.ResponseWriter, encoding []string) (err error) {
	r, err := s.build(ctx, req)
	if err != nil {
		return err
	}
	r.Header["Accept-Encoding"] = encoding
	defer func() {
		if p := recover(); p == http.ErrAbortHandler { //nolint:errorlint // the sentinel is the panic's value
			err = fhir.BadAnswer("it was cut short")
		} else if p != nil {
			panic(p)
		}
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			err = fhir.Refuse(http.StatusGatewayTimeout, "upstream-timeout",
				"The FHIR server did not answer in time. The request was not repeated; if it was a write, it may still take effect.")
		} else if ctx.Err() != nil {
			err = ctx.Err()
		}
	}()
	if err := s.options.Proxy(w, r); err != nil {
		return fhir.Refuse(http.StatusBadGateway, "upstream-unreachable", "The FHIR server could not be reached.").Because(withoutURL(err))
	}
	return nil
}

var (
	acceptJSON = []string{fhir.MediaType}
	noAgent    = []string{""} // or net/http would send its own
)

func (s *Server) build(ctx context.Context, req Request) (*http.Request, error) {
	target := req.URL
	switch {
	case target == "" || target[0] == '?':
		target = s.base.EscapedPath() + target
	case target[0] != '/':
		target = s.base.EscapedPath() + "/" + target
	}
	if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, fhir.BadAnswer("it holds a link or id that cannot be requested")
	}
	header := make(http.Header, len(req.Header)+4)
	header["Accept"], header["User-Agent"] = acceptJSON, noAgent
	for name, values := range req.Header {
		header[name] = values
	}
	if s.options.Tokens != nil && header["Authorization"] == nil {
		token, err := s.options.Tokens.Token()
		if err != nil {
			return nil, fhir.Refuse(http.StatusBadGateway, "upstream-credentials",
				"The gateway could not get its token for the FHIR server.").Because(tokenError(err))
		}
		header["Authorization"] = []string{"Bearer " + token.AccessToken}
	}
	// RequestURI stays empty: proxies log it, and it would hold patient data.
	r := http.Request{
		Method: req.Method, URL: u, Host: s.base.Host, Header: header, Body: http.NoBody,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
	}
	if r.Method == "" {
		r.Method = http.MethodGet
	}
	if len(req.Body) > 0 {
		r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(req.Body)), int64(len(req.Body))
		if header["Content-Type"] == nil {
			header["Content-Type"] = []string{fhir.MediaType}
		}
	}
	return r.WithContext(ctx), nil
}

// tokenError leaves out the token endpoint's body, which may echo the secret.
func tokenError(err error) error {
	if e, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return fmt.Errorf("the token endpoint answered %d %s", e.Response.StatusCode, e.ErrorCode)
	}
	return err
}

// withoutURL leaves out a URL, which may hold patient data or a signature.
func withoutURL(err error) error {
	if u, ok := errors.AsType[*url.Error](err); ok {
		return u.Err
	}
	return err
}
