// Package validation is the processor validate_profiles: it has an external
// validator check each resource before it is written.
package validation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	jsonpatch "github.com/evanphx/json-patch/v5"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/textfile"
	"github.com/consentgate/consentgate/processor"
)

const (
	maxOutcome = 16 << 20
	maxPatched = 64 << 20
	maxDepth   = 100
)

// Validator is a processor.RequestStep. Entries of Bundles reach it one by one.
type Validator struct {
	// URL is where resources are posted. {type} in it stands for the resource's type.
	URL      string
	Header   http.Header
	Profiles map[string][]string // by type
	Client   *http.Client
}

// ProcessRequest answers with the validator's outcome if that has an error.
func (v *Validator) ProcessRequest(ctx context.Context, req *processor.Request) (*processor.Response, error) {
	switch req.Interaction {
	case "create", "update":
		// A Binary's bare content is no resource, and the write guards refuse a body of another type.
		if req.Header.Get("Content-Type") == fhir.MediaType && gjson.GetBytes(req.Body, "resourceType").Str == req.Type {
			return v.validate(ctx, req.Type, req.Body)
		}
	case "patch":
		if len(v.Profiles[req.Type]) > 0 {
			return v.validatePatch(ctx, req)
		}
	}
	return nil, nil
}

// validatePatch checks what a patch would leave. It reads as the caller, since the outcome quotes the resource.
func (v *Validator) validatePatch(ctx context.Context, req *processor.Request) (*processor.Response, error) {
	patch, err := jsonpatch.DecodePatch(req.Body)
	if err != nil || req.ID == "" || req.Header.Get("Content-Type") != interaction.JSONPatch {
		return nil, fhir.Refuse(http.StatusUnprocessableEntity, "patch-unvalidated",
			"A %s must meet a profile, and only the result of a JSON Patch by id can be checked. Send that, or an update.", req.Type)
	}
	current := req.Get(ctx, req.Path)
	if current.Status != http.StatusOK {
		return current, nil
	}
	options := jsonpatch.NewApplyOptions()
	options.SupportNegativeIndices, options.AccumulatedCopySizeLimit = false, maxPatched
	patched, err := patch.ApplyWithOptions(current.Body, options)
	if err != nil {
		return nil, fhir.Refuse(http.StatusUnprocessableEntity, "patch-failed", "The patch cannot be applied to the resource.")
	}
	if version := current.Header.Get("Etag"); version != "" && req.Header.Get("If-Match") == "" {
		req.Header.Set("If-Match", version)
	}
	return v.validate(ctx, req.Type, patched)
}

func (v *Validator) validate(ctx context.Context, kind string, resource []byte) (*processor.Response, error) {
	target, err := url.Parse(strings.ReplaceAll(v.URL, "{type}", kind))
	if err != nil {
		return nil, unavailable(errors.New("its URL is not valid"))
	}
	calls := [][]string{v.Profiles[kind]}
	if strings.HasSuffix(target.Path, "/$validate") {
		if len(v.Profiles[kind]) > 1 { // the operation takes one profile
			calls = slices.Collect(slices.Chunk(v.Profiles[kind], 1))
		}
		if kind == "Parameters" { // or it would be taken for the operation's own
			resource = fmt.Appendf(nil, `{"resourceType":"Parameters","parameter":[{"name":"resource","resource":%s}]}`, resource)
		}
	}
	for _, profiles := range calls {
		call, query := *target, target.Query()
		query["profile"] = append(query["profile"], profiles...)
		call.RawQuery = query.Encode()
		rejection, err := v.ask(ctx, call.String(), resource)
		if err != nil {
			return nil, unavailable(err)
		}
		if rejection != nil {
			return &processor.Response{Status: http.StatusBadRequest, Body: rejection}, nil
		}
	}
	return nil, nil
}

func unavailable(cause error) error {
	return fhir.Unavailable("validator-unavailable", "The profile validator gave no verdict, so the resource was not written.").Because(cause)
}

// ask returns the validator's outcome if it has an error, and nil if the resource is valid.
func (v *Validator) ask(ctx context.Context, target string, resource []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target, bytes.NewReader(resource))
	if err != nil {
		return nil, errors.New("its URL is not valid")
	}
	req.Header = http.Header{"Content-Type": {fhir.MediaType}, "Accept": {fhir.MediaType + ", application/json"}}
	for name, values := range v.Header {
		req.Header[name] = values
	}
	res, err := v.Client.Do(req)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL, which may hold a key
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxOutcome))
	if err != nil {
		return nil, err
	}
	body = textfile.Decode(body)
	doc, err := scan.Parse(body, maxDepth)
	if err != nil || doc.Root().Type() != "OperationOutcome" {
		return nil, fmt.Errorf("it answered %d, without an OperationOutcome", res.StatusCode)
	}
	rejects := slices.ContainsFunc(doc.Root().JSON().Get("issue.#.severity").Array(), func(severity gjson.Result) bool {
		return strings.EqualFold(severity.Str, "error") || strings.EqualFold(severity.Str, "fatal")
	})
	switch status := res.StatusCode; {
	case status == http.StatusOK && !rejects:
		return nil, nil
	case rejects && slices.Contains([]int{http.StatusOK, http.StatusBadRequest, http.StatusPreconditionFailed, http.StatusUnprocessableEntity}, status):
		return body, nil
	}
	return nil, fmt.Errorf("it answered %d", res.StatusCode)
}
