package upstream

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/consentgate/consentgate/internal/fhir"
)

const patient = `{"resourceType":"Patient","id":"1"}`

var direct bool

// TestMain runs every test through a reverse proxy, and again through Direct.
func TestMain(m *testing.M) {
	if m.Run() != 0 {
		os.Exit(1)
	}
	direct = true
	os.Exit(m.Run())
}

// proxied is a Server that reaches h on loopback.
func proxied(t *testing.T, o Options, h http.HandlerFunc) *Server {
	t.Helper()
	backend := httptest.NewServer(h)
	t.Cleanup(backend.Close)
	target, _ := url.Parse(backend.URL)
	o.Base = backend.URL + "/fhir"
	o.Proxy = func(w http.ResponseWriter, r *http.Request) (failure error) {
		proxy := httputil.ReverseProxy{
			Rewrite:      func(r *httputil.ProxyRequest) { r.SetURL(target) },
			Transport:    backend.Client().Transport,
			ErrorLog:     log.New(io.Discard, "", 0),
			ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err },
		}
		// Without this, ReverseProxy keeps a failure in mid-body to itself.
		proxy.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), http.ServerContextKey, backend.Config)))
		return failure
	}
	if direct {
		o.Proxy = Direct(backend.Client().Transport, "http")
	}
	s, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// answer writes a body with headers, given as names and values.
func answer(status int, body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func chunked(body string, abort bool) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, body)
		w.(http.Flusher).Flush()
		if abort {
			panic(http.ErrAbortHandler)
		}
	}
}

func hang(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	fmt.Fprint(w, text)
	w.Close()
	return b.String()
}

func wantRefusal(t *testing.T, err error, status int, words string) {
	t.Helper()
	if r, ok := errors.AsType[*fhir.Refusal](err); !ok || r.Status != status || !strings.Contains(r.Message, words) {
		t.Errorf("got %v, want %d and %q", err, status, words)
	}
}

func TestFaultyAnswerIsRefusedWithItsCause(t *testing.T) {
	gz, large := zipped(patient), strings.Repeat(" ", 64<<10)+patient
	for name, c := range map[string]struct {
		h     http.HandlerFunc
		words string
	}{
		"short of its length": {answer(200, patient, "Content-Length", "999"), "cut short"},
		"last chunk missing":  {chunked(patient, true), "cut short"},
		"declared too large":  {answer(200, "", "Content-Length", "99999999999"), "max_response_size"},
		"grows too large":     {chunked(large, false), "max_response_size"},
		"gzip bomb":           {answer(200, zipped(strings.Repeat(" ", 16<<20)), "Content-Encoding", "gzip"), "max_response_size"},
		"gzip cut short":      {answer(200, gz[:len(gz)-4], "Content-Encoding", "gzip"), "gzip is damaged"},
		"not gzip":            {answer(200, patient, "Content-Encoding", "gzip"), "gzip is damaged"},
		"other encoding":      {answer(200, patient, "Content-Encoding", "br"), "Content-Encoding"},
		"a login page":        {answer(200, "<html>"), "not FHIR JSON"},
		"empty":               {answer(200, ""), "not FHIR JSON"},
		"too deep":            {answer(200, strings.Repeat("[", 201)), "deeper than 200"},
		"not a resource":      {answer(200, "{}"), "not a FHIR resource"},
		"another type":        {answer(200, `{"resourceType":"Task"}`), "not the Patient"},
		"no answer":           {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, "could not be reached"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := proxied(t, Options{MaxResponse: 64 << 10}, c.h).Read(t.Context(), "Patient/1")
			wantRefusal(t, err, 502, c.words)
		})
	}
}

func TestAnswerIsTheSameHoweverItIsSent(t *testing.T) {
	body := strings.Repeat(" ", 20_000) + patient
	for name, h := range map[string]http.HandlerFunc{
		"with a length": answer(200, body, "Content-Length", fmt.Sprint(len(body))),
		"chunked":       chunked(body, false),
		"gzip":          answer(200, zipped(body), "Content-Encoding", "GZIP"),
		"after early hints": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X-Aside", "1")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("X-Aside")
			fmt.Fprint(w, body)
		},
		"with trailers": func(w http.ResponseWriter, r *http.Request) {
			answer(200, body, "Trailer", "X-Aside")(w, r)
			w.Header().Set("X-Aside", "1")
			w.Header().Set(http.TrailerPrefix+"X-Unannounced", "1")
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := proxied(t, Options{MaxResponse: int64(len(body))}, h)
			check := func(status int, header http.Header, got []byte, err error) {
				t.Helper()
				if err != nil || status != 200 || string(got) != body {
					t.Errorf("got %d, %d bytes, %v", status, len(got), err)
				}
				for name := range header {
					if strings.Contains(name, "X-") {
						t.Errorf("%s is among the headers", name)
					}
				}
			}
			res, err := s.Do(t.Context(), Request{URL: "Patient/1"})
			if err != nil {
				t.Fatal(err)
			}
			check(res.Status, res.Header, res.Body, nil)
			stream := open(t, s)
			got, err := io.ReadAll(stream)
			check(stream.Status, stream.Header, got, err)
		})
	}
}

func TestAnswerWithNoBodyKeepsStatusAndHeaders(t *testing.T) {
	for _, c := range []struct {
		method string
		status int
	}{{"DELETE", 204}, {"GET", 304}, {"POST", 201}, {"GET", 302}} {
		s := proxied(t, Options{}, answer(c.status, "", "ETag", `W/"2"`, "Location", "/fhir/Patient/1", "Content-Encoding", "gzip"))
		res, err := s.Do(t.Context(), Request{Method: c.method, URL: "Patient/1"})
		if err != nil || res.Status != c.status || res.Header.Get("ETag") != `W/"2"` {
			t.Errorf("%v: got %+v, %v", c, res, err)
		}
	}
}

func TestSlowAnswerTimesOut(t *testing.T) {
	for _, h := range []http.HandlerFunc{hang, func(w http.ResponseWriter, r *http.Request) { chunked(patient, false)(w, r); hang(w, r) }} {
		_, err := proxied(t, Options{Timeout: 50 * time.Millisecond}, h).Do(t.Context(), Request{URL: "Patient/1"})
		wantRefusal(t, err, 504, "in time")
	}
}

func TestCancelledRequestIsNotTheServersFault(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := proxied(t, Options{}, func(w http.ResponseWriter, r *http.Request) { cancel(); hang(w, r) })
	if _, err := s.Do(ctx, Request{URL: "Patient/1"}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestWriteIsNeverRepeated(t *testing.T) {
	for name, c := range map[string]struct {
		h      http.HandlerFunc
		status int
	}{
		"throttled": {answer(429, "", "Retry-After", "0"), 503},
		"failed":    {answer(500, ""), 502},
		"dropped":   {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, 502},
		"slow":      {hang, 504},
	} {
		t.Run(name, func(t *testing.T) {
			var writes atomic.Int32
			s := proxied(t, Options{Timeout: time.Second}, func(w http.ResponseWriter, r *http.Request) {
				if r.Method != http.MethodGet {
					writes.Add(1)
					c.h(w, r)
				}
			})
			// Transports retry only on a connection that has been used before.
			if _, err := s.Do(t.Context(), Request{URL: "metadata"}); err != nil {
				t.Fatal(err)
			}
			_, err := s.Save(t.Context(), Request{Method: "PUT", URL: "Patient/1", Body: []byte(patient)})
			wantRefusal(t, err, c.status, "")
			if writes.Load() != 1 {
				t.Errorf("sent %d times", writes.Load())
			}
		})
	}
}

func TestOwnTokenIsSentUnlessTheRequestHasOne(t *testing.T) {
	s := proxied(t, Options{Tokens: oauth2.StaticTokenSource(&oauth2.Token{AccessToken: "own"})},
		func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header["Authorization"]) })
	for want, header := range map[string]http.Header{"[Bearer own]": nil, "[Bearer theirs]": {"Authorization": {"Bearer theirs"}}} {
		if res, err := s.Do(t.Context(), Request{Header: header}); err != nil || string(res.Body) != want {
			t.Errorf("got %+v, %v, want %s", res, err, want)
		}
	}
}

func TestCompressionLeavesNoMarkOnTheETag(t *testing.T) {
	for _, tag := range []string{`W/"2"`, `W/"2-gzip"`, `W/"2--gzip"`} {
		s := proxied(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
			answer(200, zipped(patient), "ETag", tag, "Content-Encoding", r.Header.Get("Accept-Encoding"))(w, r)
		})
		res, err := s.Do(t.Context(), Request{URL: "Patient/1"})
		if err != nil || string(res.Body) != patient || res.Header.Get("ETag") != `W/"2"` {
			t.Errorf("%s: got %+v, %v", tag, res, err)
		}
	}
}
