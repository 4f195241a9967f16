package upstream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
)

// The errors of the gateway's own queries are Refusals. These are among their causes.
var (
	ErrNotFound    = errors.New("not found")
	ErrGone        = errors.New("deleted")
	ErrUnsupported = errors.New("not supported")
	ErrConflict    = errors.New("conflict")
)

// ErrStop ends a search early, and without an error, when its visitor returns it.
var ErrStop = errors.New("stop")

// Absent reports whether a Read failed because there is no such resource.
func Absent(err error) bool { return errors.Is(err, ErrNotFound) || errors.Is(err, ErrGone) }

// Gone reports whether a Read failed because the resource has been deleted.
func Gone(err error) bool { return errors.Is(err, ErrGone) }

// Servers reuse search results and ignore unknown parameters unless told not to.
var ownHeader = http.Header{"Cache-Control": {"no-cache"}, "Prefer": {"handling=strict"}}

// get runs one of the gateway's own queries, and waits out throttling.
func (s *Server) get(ctx context.Context, target string) (*Response, error) {
	for attempt := 1; ; attempt++ {
		res, err := s.do(ctx, Request{URL: target, Header: ownHeader}, nil)
		if err != nil || res.Status != http.StatusTooManyRequests || attempt == 4 {
			return res, err
		}
		wait := RetryAfter(res.Header, time.Duration(attempt)*200*time.Millisecond)
		if wait > 30*time.Second {
			return res, nil
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// RetryAfter reads that header in either of its forms.
func RetryAfter(header http.Header, otherwise time.Duration) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.Atoi(value); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(value); err == nil {
		return time.Until(at)
	}
	return otherwise
}

// failure names the interaction but never the URL, which holds patient data.
func failure(res *Response, interaction string, cause error) error {
	r := fhir.Refuse(http.StatusBadGateway, "upstream-failed",
		"The FHIR server answered %d to the gateway's own %s.", res.Status, interaction)
	if res.Status == http.StatusTooManyRequests || res.Status == http.StatusServiceUnavailable {
		r = fhir.Unavailable("upstream-busy", "%s", r.Message)
		r.RetryAfter = RetryAfter(res.Header, r.RetryAfter)
	}
	return r.Because(cause)
}

// Read reads Type/id, or Type/id/_history/version.
func (s *Server) Read(ctx context.Context, path string) (scan.Resource, error) {
	bare, _, _ := strings.Cut(path, "?")
	ref, ok := fhir.ParseReference(bare)
	if !ok || ref.Base != "" || !fhir.ValidID(ref.ID) || ref.Version != "" && !fhir.ValidID(ref.Version) {
		return scan.Resource{}, fhir.Refuse(http.StatusNotFound, "not-found", "No resource can have that id.").Because(ErrNotFound)
	}
	res, err := s.get(ctx, path)
	if err != nil {
		return scan.Resource{}, err
	}
	if res.Status != http.StatusOK {
		cause := map[int]error{http.StatusNotFound: ErrNotFound, http.StatusGone: ErrGone}[res.Status]
		return scan.Resource{}, failure(res, "read of a "+ref.Type, cause)
	}
	doc, err := res.Parse()
	if err != nil {
		return scan.Resource{}, err
	}
	if doc.Root().Type() != ref.Type {
		return scan.Resource{}, fhir.BadAnswer("it is not the %s that was asked for", ref.Type)
	}
	return doc.Root(), nil
}

// Pages visits every page of a search or history. What it passes to visit stays valid.
func (s *Server) Pages(ctx context.Context, target string, visit func(*scan.Document, http.Header) error) error {
	interaction := "search of " + target[:strings.IndexAny(target+"?", "/?")]
	visited := map[string]bool{}
	for target != "" {
		res, err := s.get(ctx, target)
		if err != nil {
			return err
		}
		if res.Status != http.StatusOK {
			var cause error
			if len(visited) == 0 && slices.Contains([]int{400, 404, 405, 422, 501}, res.Status) {
				cause = ErrUnsupported
			}
			return failure(res, interaction, cause)
		}
		doc, err := res.Parse()
		if err != nil {
			return err
		}
		if doc.Root().Type() != "Bundle" {
			return fhir.BadAnswer("it is not the Bundle that a search gives")
		}
		if err := visit(doc, res.Header); errors.Is(err, ErrStop) {
			return nil
		} else if err != nil {
			return err
		}
		visited[target] = true
		if target, err = s.Related(doc.Head(), "next"); err != nil {
			return err
		}
		if visited[target] {
			return fhir.BadAnswer("its pages go round in a circle")
		}
	}
	return nil
}

// Related is the Request URL of a Bundle's link, or "" if it has none.
func (s *Server) Related(bundle gjson.Result, relation string) (string, error) {
	for _, link := range bundle.Get("link").Array() {
		if link.Get("relation").Str == relation && link.Get("url").Str != "" {
			target, err := s.Link(link.Get("url").Str)
			return strings.Clone(target), err
		}
	}
	return "", nil
}

// Search visits the resources of one type that a search finds, on every page.
// The server may have ignored a parameter, so visit must check each again.
func (s *Server) Search(ctx context.Context, resourceType string, query url.Values, visit func(scan.Resource) error) error {
	return s.Pages(ctx, fhir.WithQuery(resourceType, query), func(page *scan.Document, _ http.Header) error {
		for _, entry := range page.Entries() {
			if r := entry.Resource(); r.Exists() && r.Type() == resourceType {
				if err := visit(r); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// SearchAny is Search for any of the values of one parameter, a few at a time.
// The values are already escaped. A resource may be visited more than once.
func (s *Server) SearchAny(ctx context.Context, resourceType, param string, values []string, visit func(scan.Resource) error) error {
	for some := range slices.Chunk(values, fhir.MaxOrList) {
		query := url.Values{param: {strings.Join(some, ",")}, "_count": {"200"}}
		if err := s.Search(ctx, resourceType, query, visit); err != nil {
			return err
		}
	}
	return nil
}

// ReadAll visits those of the ids that exist, with as few queries as it can.
// What a search does not show is read, since searches can lag behind writes.
func (s *Server) ReadAll(ctx context.Context, resourceType string, ids []string, visit func(scan.Resource) error) error {
	missing := map[string]bool{}
	for _, id := range ids {
		missing[id] = fhir.ValidID(id)
	}
	ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !missing[id] })
	if len(ids) > 2 {
		err := s.SearchAny(ctx, resourceType, "_id", ids, func(r scan.Resource) error {
			if !missing[r.ID()] {
				return nil
			}
			delete(missing, r.ID())
			return visit(r)
		})
		if err != nil && !errors.Is(err, ErrUnsupported) {
			return err
		}
	}
	for _, id := range ids {
		if !missing[id] {
			continue
		}
		delete(missing, id)
		r, err := s.Read(ctx, resourceType+"/"+id)
		if err == nil {
			err = visit(r)
		}
		if err != nil && !Absent(err) {
			return err
		}
	}
	return nil
}

// Save creates (POST) or updates (PUT) one of the gateway's own resources, and
// returns it as stored. The write is sent once.
func (s *Server) Save(ctx context.Context, req Request) (scan.Resource, error) {
	resourceType, _, _ := strings.Cut(req.URL, "/")
	header := http.Header{"Prefer": {"return=representation"}, "Cache-Control": {"no-cache"}}
	for name, values := range req.Header {
		header[name] = values
	}
	req.Header = header
	res, err := s.Do(ctx, req)
	if err != nil {
		return scan.Resource{}, err
	}
	if !res.OK() {
		var cause error
		if res.Status == http.StatusConflict || res.Status == http.StatusPreconditionFailed {
			cause = ErrConflict
		}
		return scan.Resource{}, failure(res, fmt.Sprintf("%s of a %s", req.Method, resourceType), cause)
	}
	if doc, err := res.Parse(); err == nil && doc.Root().Type() == resourceType && doc.Root().ID() != "" {
		return doc.Root(), nil
	}
	for _, location := range []string{res.Header.Get("Location"), res.Header.Get("Content-Location"), req.URL} {
		if ref, ok := fhir.ParseReference(location); ok && ref.ID != "" {
			return s.Read(ctx, ref.Key())
		}
	}
	return scan.Resource{}, fhir.BadAnswer("it does not say where the %s was stored", resourceType)
}

// LastVersion finds what a deleted resource held. It fails with ErrNotFound
// when the server no longer knows.
func (s *Server) LastVersion(ctx context.Context, key string) (scan.Resource, error) {
	var last scan.Resource
	err := s.Pages(ctx, key+"/_history?_count=10", func(page *scan.Document, _ http.Header) error {
		for _, entry := range page.Entries() {
			// Some servers give a deletion an empty resource.
			if r := entry.Resource(); r.Exists() && r.Key() == key && entry.JSON().Get("request.method").Str != http.MethodDelete {
				last = r
				return ErrStop
			}
		}
		return nil
	})
	if errors.Is(err, ErrUnsupported) || err == nil && !last.Exists() {
		err = fhir.Refuse(http.StatusNotFound, "not-found", "The resource has no history.").Because(ErrNotFound)
	}
	return last, err
}
