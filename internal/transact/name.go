// Package transact is the processor transaction_to_batch. It has two halves:
// Namer gives new resources their ids before the write guards look at them, and
// Send turns the checked transaction into batches.
package transact

import (
	"context"
	"net/http"
	"strings"

	"github.com/google/uuid"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/processor"
)

// Namer turns each plain create whose fullUrl is a urn:uuid: into an update of
// Type/uuid. There is no rollback, and this makes a Bundle safe to send again.
type Namer struct{}

// ProcessRequest changes transactions, and nothing else.
func (Namer) ProcessRequest(_ context.Context, req *processor.Request) (*processor.Response, error) {
	entries := gjson.GetBytes(req.Body, "entry")
	if req.Interaction != "transaction" || !entries.IsArray() {
		return nil, nil
	}
	var all []string
	named := map[string]bool{}
	for i, entry := range entries.Array() {
		text, request, kind := entry.Raw, entry.Get("request"), entry.Get("resource.resourceType").Str
		id, isURN := strings.CutPrefix(entry.Get("fullUrl").Str, "urn:uuid:")
		target := strings.Trim(request.Get("url").Str, " /")
		if isURN && len(id) == 36 && uuid.Validate(id) == nil && kind != "" && (target == kind || target == "") &&
			strings.EqualFold(request.Get("method").Str, http.MethodPost) && request.Get("ifNoneExist").Str == "" {
			if named[id] {
				return nil, exchange.InEntry(i, fhir.Invalid("entry-invalid", "An earlier entry has the same fullUrl."))
			}
			named[id] = true
			for _, change := range [][2]string{{"request.method", http.MethodPut}, {"request.url", kind + "/" + id}, {"resource.id", id}} {
				var err error
				if text, err = sjson.Set(text, change[0], change[1]); err != nil {
					return nil, err
				}
			}
		}
		all = append(all, text)
	}
	var err error
	req.Body, err = sjson.SetRawBytes(req.Body, "entry", []byte("["+strings.Join(all, ",")+"]"))
	return nil, err
}
