package gateway

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/search"
)

// read serves a read or vread. The server is always asked for the whole
// resource, so HEAD and conditional reads get the decision that GET would.
func read(ctx context.Context, e *exchange.Exchange, r *interaction.Request) (*exchange.Answer, error) {
	shape, err := search.Shape(r.Query)
	if err != nil {
		return nil, err
	}
	raw, query := r.Type == "Binary" && !wantsResource(r), ""
	if raw {
		query = "?_summary=true" // all but the content
	}
	resource, res, err := e.Instance(ctx, r, query)
	if err != nil {
		return nil, err
	}
	answer := &exchange.Answer{Status: http.StatusOK, Header: e.Headers(res.Header)}
	switch {
	case notModified(r.Header, answer.Header):
		answer.Status = http.StatusNotModified
	case raw:
		return content(ctx, e, r, resource, answer)
	case shape != nil:
		answer.Body = shape.Apply(nil, resource.Bytes(), true)
	default:
		answer.Body = resource.Bytes()
	}
	return answer, nil
}

// instanceExists lets a history through for a resource that has been deleted.
func instanceExists(ctx context.Context, e *exchange.Exchange, r *interaction.Request) error {
	_, _, err := e.Instance(ctx, r, "")
	if refusal, ok := errors.AsType[*fhir.Refusal](err); ok && refusal.Status == http.StatusGone {
		return nil
	}
	return err
}

// wantsResource reports whether a Binary is asked for as a resource.
func wantsResource(r *interaction.Request) bool {
	if r.Query.Get("_format") != "" {
		return true
	}
	accepted := accepted(r.Header)
	return len(accepted) > 0 && strings.Contains(accepted[0], "fhir") && interaction.Format(accepted[0]) != ""
}

// strongTag is the ETag without the mark of a weak one, which nginx adds to what it compresses.
func strongTag(header http.Header) string { return strings.TrimPrefix(header.Get("Etag"), "W/") }

func notModified(request, response http.Header) bool {
	if tags := request["If-None-Match"]; tags != nil {
		current := strongTag(response)
		for tag := range strings.SplitSeq(strings.Join(tags, ","), ",") {
			if tag = strings.TrimPrefix(strings.TrimSpace(tag), "W/"); tag == "*" || tag == current && current != "" {
				return true
			}
		}
		return false
	}
	if request["If-Modified-Since"] == nil {
		return false
	}
	since, err := http.ParseTime(request.Get("If-Modified-Since"))
	if err != nil { // a Bundle's entry gives an instant
		since, err = time.Parse(time.RFC3339Nano, request.Get("If-Modified-Since"))
	}
	modified, unknown := http.ParseTime(response.Get("Last-Modified"))
	return err == nil && unknown == nil && !modified.After(since)
}

// content streams the bytes of a Binary that has been released.
func content(ctx context.Context, e *exchange.Exchange, r *interaction.Request, binary scan.Resource, answer *exchange.Answer) (*exchange.Answer, error) {
	mediaType := cmp.Or(binary.JSON().Get("contentType").Str, "application/octet-stream")
	answer.Header.Set("Content-Type", mediaType)
	// The content is anyone's, and a browser must not run it on the gateway's origin.
	answer.Header.Set("Content-Security-Policy", "sandbox")
	if ref, ok := e.Bases.Resolve(binary.JSON().Get("securityContext.reference").Str); ok {
		answer.Header.Set("X-Security-Context", ref.Path())
	}
	req := exchange.Forward(r)
	req.Header.Set("Accept", "*/*")
	answer.Stream = func(w io.Writer) error {
		stream, err := e.Server.Open(ctx, e.For(req))
		if err != nil {
			return err
		}
		defer stream.Close()
		if stream.Status != http.StatusOK {
			return fhir.BadAnswer("it gave status %d for a Binary's content", stream.Status)
		}
		if was, is := strongTag(answer.Header), strongTag(stream.Header); was != "" && is != "" && was != is {
			return fhir.Unavailable("binary-changed", "The Binary changed while it was being decided on.")
		}
		// A server that only serves resources answers with the Binary.
		got := stream.Header.Get("Content-Type")
		if interaction.Format(got) == "json" && (strings.Contains(got, "fhir") || interaction.Format(mediaType) != "json") {
			return decodedContent(ctx, e, r, w)
		}
		_, err = io.Copy(w, stream)
		return err
	}
	return answer, nil
}

func decodedContent(ctx context.Context, e *exchange.Exchange, r *interaction.Request, w io.Writer) error {
	binary, _, err := e.Instance(ctx, r, "")
	if err != nil {
		return err
	}
	data, err := base64.StdEncoding.DecodeString(strings.ReplaceAll(binary.JSON().Get("data").Str, " ", ""))
	if err != nil {
		return fhir.BadAnswer("a Binary's data is not base64")
	}
	_, err = w.Write(data)
	return err
}
