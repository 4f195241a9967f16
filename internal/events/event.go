// Package events is the processor publish_events. It watches the writes that go to
// the FHIR server, the gateway's own too, and tells a sink of each resource changed.
package events

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// event is the Azure FHIR Proxy's message.
type event struct {
	Action      string `json:"action"`
	Type        string `json:"resourcetype"`
	ID          string `json:"id"`
	Version     string `json:"version"`
	LastUpdated string `json:"lastupdated"`
	Source      string `json:"source"`
}

// write is one write, alone or in a Bundle.
type write struct {
	*interaction.Request          // nil if it changes nothing
	doomed               []string // the ids that a deletion finds
}

// result is what the server said of one write.
type result struct {
	status         int
	location, etag string
	modified       string
	resource       scan.Resource
}

// writesOf lists the writes in a request, before it is sent: the answer to a
// deletion does not say what it removed, or whether there was anything.
func writesOf(ctx context.Context, server *upstream.Server, req upstream.Request) (writes []write, bundled bool, err error) {
	path, query, _ := strings.Cut(req.URL, "?")
	r, _ := interaction.Classify(req.Method, path, query, req.Header) // what is no FHIR interaction is no write
	writes = []write{{Request: r}}
	if bundled = r != nil && r.Bundled(); bundled {
		doc, err := scan.Parse(req.Body, server.MaxDepth())
		if err != nil {
			return nil, false, err
		}
		writes = nil
		for _, entry := range doc.Entries() {
			inner, _ := r.Entry(entry, server.Bases(), server.MaxDepth())
			writes = append(writes, write{Request: inner})
		}
	}
	for i, w := range writes {
		if w.Request == nil || !w.Writes() {
			writes[i].Request = nil
		} else if w.Kind == interaction.Delete {
			if writes[i].doomed, err = doomed(ctx, server, w.Request); err != nil {
				return nil, false, err
			}
		}
	}
	return writes, bundled, nil
}

func doomed(ctx context.Context, server *upstream.Server, r *interaction.Request) (ids []string, err error) {
	if r.ID != "" {
		if _, err := server.Read(ctx, r.Key()+"?_summary=true"); upstream.Absent(err) {
			return nil, nil
		}
		return []string{r.ID}, nil // in doubt, an event too many
	}
	query := maps.Clone(r.Query)
	query.Del("_cascade")
	err = server.Search(ctx, r.Type, query, func(match scan.Resource) error {
		ids = append(ids, strings.Clone(match.ID()))
		return nil
	})
	return ids, err
}

func resultsOf(res *upstream.Response, bundled bool) (results []result) {
	doc, err := res.Parse()
	if !bundled {
		r := result{status: res.Status, location: cmp.Or(res.Header.Get("Location"), res.Header.Get("Content-Location")), etag: res.Header.Get("Etag")}
		if at, err := http.ParseTime(res.Header.Get("Last-Modified")); err == nil {
			r.modified = at.Format(time.RFC3339)
		}
		if err == nil {
			r.resource = doc.Root()
		}
		return []result{r}
	}
	if err != nil {
		return nil
	}
	for _, entry := range doc.Entries() {
		response := entry.JSON().Get("response")
		code, _, _ := strings.Cut(strings.TrimSpace(response.Get("status").String()), " ")
		status, _ := strconv.Atoi(code)
		results = append(results, result{status, response.Get("location").Str, response.Get("etag").Str, response.Get("lastModified").Str, entry.Resource()})
	}
	return results
}

func (w write) events(res result, source string, now time.Time) (events []event) {
	if w.Request == nil || res.status/100 != 2 {
		return nil
	}
	e := event{Action: "Updated", Type: w.Type, ID: w.ID, Source: source, LastUpdated: cmp.Or(res.modified, now.UTC().Format(time.RFC3339Nano))}
	e.Version = strings.Trim(strings.TrimPrefix(res.etag, "W/"), `"`)
	switch {
	case w.Kind == interaction.Delete:
		if e.Action = "Deleted"; len(w.doomed) > 1 {
			e.Version = ""
		}
		for _, e.ID = range w.doomed {
			events = append(events, e)
		}
		return events
	case res.status == http.StatusCreated, w.Kind == interaction.Create && w.Header.Get("If-None-Exist") == "":
		e.Action = "Created"
	case w.Kind == interaction.Create:
		return nil // its condition found a match
	}
	if ref, ok := fhir.ParseReference(res.location); ok && ref.Type == w.Type {
		e.ID, e.Version = cmp.Or(ref.ID, e.ID), cmp.Or(ref.Version, e.Version)
	}
	if r := res.resource; r.Exists() && r.Type() == w.Type {
		meta := r.JSON().Get("meta")
		e.ID, e.Version, e.LastUpdated = cmp.Or(r.ID(), e.ID), cmp.Or(meta.Get("versionId").Str, e.Version), cmp.Or(meta.Get("lastUpdated").Str, e.LastUpdated)
	}
	e.ID = cmp.Or(e.ID, w.Query.Get("_id")) // the write guards turn a condition into this
	return []event{e}
}
