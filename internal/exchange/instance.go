package exchange

import (
	"context"
	"net/http"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Instance reads the resource that a request names, and fails unless the caller
// may have it. Missing and deleted resources get the gateway's own words, so
// that a concealed one looks the same.
func (e *Exchange) Instance(ctx context.Context, r *interaction.Request, query string) (scan.Resource, *upstream.Response, error) {
	req := Forward(r)
	req.Method, req.Body = http.MethodGet, nil
	req.URL = fhir.Reference{Type: r.Type, ID: r.ID, Version: r.Version}.Path() + query
	res, err := e.Do(ctx, req)
	if err != nil {
		return scan.Resource{}, nil, err
	}
	e.Recycle(res)

	var resource scan.Resource
	switch res.Status {
	case http.StatusNotFound:
		err = Missing(r.Key())
	case http.StatusGone:
		resource, err = e.Judge.Former(ctx, r.Type, r.ID)
	case http.StatusOK:
		var doc *scan.Document
		if doc, err = res.Parse(); err == nil {
			resource = doc.Root()
		}
	default:
		if res.OK() {
			err = fhir.BadAnswer("it has status %d and no resource", res.Status)
		} else {
			err = e.Failed(ctx, res, true)
		}
	}
	if err != nil {
		return scan.Resource{}, nil, err
	}
	if resource.Type() != r.Type {
		return scan.Resource{}, nil, fhir.BadAnswer("it is not the %s that was asked for", r.Type)
	}
	verdicts, err := e.Judge.Decide(ctx, resource)
	if err != nil {
		return scan.Resource{}, nil, err
	}
	switch e.Note(r.Key(), verdicts[0]); {
	case !verdicts[0].Released:
		return scan.Resource{}, nil, e.Withheld(r.Key(), verdicts[0])
	case res.Status == http.StatusGone:
		return scan.Resource{}, nil, fhir.Refuse(http.StatusGone, "deleted", "%s has been deleted.", r.Key())
	}
	return resource, res, nil
}
