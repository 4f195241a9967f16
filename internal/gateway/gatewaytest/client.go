package gatewaytest

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// Client makes requests to a gateway or to a FHIR server, and fails the test if it cannot.
type Client struct {
	T      testing.TB
	Origin string
	Token  string
	// Handler takes the requests in place of the network.
	Handler http.Handler
}

// Direct is a client of a FHIR server in this process, past the gateway.
func Direct(t testing.TB, server http.Handler) *Client {
	return &Client{T: t, Origin: "http://" + ServerHost, Handler: server}
}

// Response is a whole response.
type Response struct {
	Status int
	Header http.Header
	Body   string
	t      testing.TB
	about  string
}

var httpClient = &http.Client{
	Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 100},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Do sends a request. The target is a URL, a path from the root, or a path below
// /fhir. Headers are names and values in turn. A body is FHIR JSON unless they say otherwise.
func (c *Client) Do(method, target, body string, headers ...string) *Response {
	c.T.Helper()
	switch {
	case strings.HasPrefix(target, "http"):
	case strings.HasPrefix(target, "/"):
		target = c.Origin + target
	default:
		target = c.Origin + strings.TrimSuffix("/fhir/"+target, "/")
	}
	r := must(c.T, func() (*http.Request, error) { return http.NewRequest(method, target, strings.NewReader(body)) })
	if c.Token != "" {
		r.Header.Set("Authorization", "Bearer "+c.Token)
	}
	r.Header.Set("X-Request-Id", "test") // so that two answers can be compared whole
	if body != "" {
		r.Header.Set("Content-Type", "application/fhir+json")
	}
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	about := method + " " + target
	if c.Handler != nil {
		w := httptest.NewRecorder()
		c.Handler.ServeHTTP(w, r)
		return &Response{w.Code, w.Header(), w.Body.String(), c.T, about}
	}
	res, err := httpClient.Do(r)
	if err != nil {
		c.T.Fatal(err)
	}
	defer res.Body.Close()
	text := must(c.T, func() ([]byte, error) { return io.ReadAll(res.Body) })
	return &Response{res.StatusCode, res.Header, string(text), c.T, about}
}

// Get is Do for a GET.
func (c *Client) Get(target string, headers ...string) *Response {
	c.T.Helper()
	return c.Do(http.MethodGet, target, "", headers...)
}

// Put stores resources under their own ids.
func (c *Client) Put(resources ...string) {
	c.T.Helper()
	for _, resource := range resources {
		key := gjson.Get(resource, "resourceType").Str + "/" + gjson.Get(resource, "id").Str
		c.Do(http.MethodPut, key, resource).Want(http.StatusOK, http.StatusCreated)
	}
}

// Pages follows a search's next links to the end.
func (c *Client) Pages(target string, headers ...string) (pages []*Response) {
	c.T.Helper()
	for target != "" {
		if len(pages) > 5000 {
			c.T.Fatalf("%s: the pages never end", target)
		}
		pages = append(pages, c.Get(target, headers...).Want(http.StatusOK))
		target = pages[len(pages)-1].Next()
	}
	return pages
}

// All is the keys of the entries on every page of a search.
func (c *Client) All(target string, headers ...string) (keys []string) {
	c.T.Helper()
	for _, page := range c.Pages(target, headers...) {
		keys = append(keys, page.Keys()...)
	}
	return keys
}

// Want fails the test unless the status is one of these.
func (r *Response) Want(statuses ...int) *Response {
	r.t.Helper()
	if !slices.Contains(statuses, r.Status) {
		r.t.Fatalf("%s: status %d, want %v: %.2000s", r.about, r.Status, statuses, r.Body)
	}
	return r
}

// Refused fails the test unless this is the gateway's OperationOutcome with that reason.
func (r *Response) Refused(status int, reason string) *Response {
	r.t.Helper()
	if got := r.Want(status).Get("issue.0.details.coding.0.code").Str; got != reason {
		r.t.Fatalf("%s: reason %q, want %q: %.2000s", r.about, got, reason, r.Body)
	}
	return r
}

// Lacks fails the test if any of the texts is in the body or a header.
func (r *Response) Lacks(texts ...string) *Response {
	r.t.Helper()
	var all strings.Builder
	_ = r.Header.Write(&all) // a Builder takes everything
	for _, text := range texts {
		if strings.Contains(all.String()+r.Body, text) {
			r.t.Fatalf("%s: the response shows %q:\n%s%.2000s", r.about, text, &all, r.Body)
		}
	}
	return r
}

// Get reads a gjson path of the body.
func (r *Response) Get(path string) gjson.Result { return gjson.Get(r.Body, path) }

// Next is the URL of the next page, or "".
func (r *Response) Next() string { return r.Get(`link.#(relation=="next").url`).Str }

// Keys are the Type/id of each entry's resource.
func (r *Response) Keys() (keys []string) {
	for _, resource := range r.Get("entry.#.resource").Array() {
		keys = append(keys, resource.Get("resourceType").Str+"/"+resource.Get("id").Str)
	}
	return keys
}
