package gateway

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/bulk"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/search"
)

// operations are those that the gateway knows, with the types that have each.
// "" is the base, and nil is every type.
var operations = map[string][]string{
	"$everything":        {"Patient", "Encounter", "Group", "EpisodeOfCare"},
	"$lastn":             {"Observation"},
	"$match":             {"Patient"},
	"$document":          {"Composition"},
	"$export":            {"", "Patient", "Group"},
	bulk.StatusOperation: {""},
	bulk.FileOperation:   {""},
	"$versions":          {""},
	"$expand":            {"ValueSet"},
	"$validate-code":     {"ValueSet", "CodeSystem"},
	"$lookup":            {"CodeSystem"},
	"$subsumes":          {"CodeSystem"},
	"$translate":         {"ConceptMap"},
	"$validate":          nil,
	"$meta":              nil,
	"$meta-add":          nil,
	"$meta-delete":       nil,
}

func known(operation, resourceType string) bool {
	types, ok := operations[operation]
	return ok && (slices.Contains(types, resourceType) || types == nil && resourceType != "")
}

func persists(r *interaction.Request) bool {
	return r.Operation == "$document" && slices.ContainsFunc(r.Parameters()["persist"], func(v string) bool { return v != "false" })
}

func (g *Gateway) admitOperation(e *exchange.Exchange, r *interaction.Request) error {
	role, allowed := g.settings.Operations[r.Operation]
	switch {
	case r.Method == http.MethodDelete && r.Operation != bulk.StatusOperation,
		r.Method == http.MethodPost && (r.Operation == bulk.StatusOperation || r.Operation == bulk.FileOperation):
		return fhir.Refuse(http.StatusMethodNotAllowed, "method-not-allowed", "%s takes no %s.", r.Operation, r.Method)
	case r.Operation == "$meta" && r.ID == "" && attribute.Personal(r.Type) && !allowed:
		return fhir.Unverifiable("operation-unverifiable", "$meta is refused above one resource: it lists the labels of withheld ones too.")
	case allowed:
		return needRole(e.Caller, role)
	case !known(r.Operation, r.Type):
		return fhir.Unverifiable("operation-unknown",
			"The operation %s is refused, since the gateway cannot tell what it reveals. The operator can allow it with allow_operation.", r.Operation)
	case r.Operation == "$validate":
		return needRole(e.Caller, caller.Reader, caller.Writer, caller.ConsentRecorder)
	case persists(r):
		if err := needRole(e.Caller, caller.Writer); err != nil {
			return err
		}
	}
	return needRole(e.Caller, caller.Reader)
}

func (g *Gateway) operation(ctx context.Context, e *exchange.Exchange, r *interaction.Request, cursor *search.Cursor) (*exchange.Answer, error) {
	name := r.Operation
	if !known(name, r.Type) {
		name = ""
	}
	switch name {
	case "$export":
		return g.exporter.KickOff(ctx, e, r)
	case bulk.StatusOperation:
		return g.exporter.Status(ctx, e, r)
	case bulk.FileOperation:
		return g.exporter.File(ctx, e, r)
	}
	// An operation on one resource reads it, and many do not return it to be judged.
	if r.ID != "" && (r.Type != "Group" || name != "$everything") {
		if _, _, err := e.Instance(ctx, r, ""); err != nil {
			return nil, err
		}
	}
	switch name {
	case "$everything":
		return g.searcher.Everything(ctx, e, r, cursor)
	case "$lastn":
		return g.searcher.LastN(ctx, e, r, cursor)
	case "$match":
		return g.searcher.Match(ctx, e, r)
	}
	return g.forward(ctx, e, r)
}

// forward runs an operation as it is, and filters its result by what that holds.
func (g *Gateway) forward(ctx context.Context, e *exchange.Exchange, r *interaction.Request) (*exchange.Answer, error) {
	shape, err := search.Shape(r.Query)
	if err != nil {
		return nil, err
	}
	if parameters := r.Parameters(); parameters["_elements"] != nil && r.Query["_elements"] == nil || parameters["_summary"] != nil && r.Query["_summary"] == nil {
		return nil, fhir.Invalid("query-invalid", "Give _elements and _summary in the URL, not in the body.")
	}
	query := maps.Clone(r.Query)
	maps.DeleteFunc(query, func(name string, _ []string) bool {
		name, _, _ = strings.Cut(strings.ToLower(name), ":")
		return name == "_format" || name == "_pretty" || name == "_elements" || name == "_summary"
	})
	req := exchange.Forward(r)
	req.URL = fhir.WithQuery(r.Path, query)
	res, err := e.Send(ctx, req)
	if err != nil {
		return nil, err
	}
	answer := &exchange.Answer{Status: res.Status}
	if len(res.Body) == 0 {
		return answer, nil
	}
	doc, err := res.Parse()
	if err != nil {
		return nil, err
	}
	result := doc.Root()
	if search.IsSet(doc.Head()) {
		return g.searcher.Result(ctx, e, r, res, 0)
	}
	if result.Type() == "OperationOutcome" && !e.Quotable(ctx, result) {
		answer.Body = exchange.Wordless(result)
		return answer, nil
	}
	verdicts, err := e.Judge.Decide(ctx, result)
	if err != nil {
		return nil, err
	}
	if e.Note(result.Key(), verdicts[0]); !verdicts[0].Released {
		return nil, e.Withheld(cmp.Or(strings.TrimSuffix(r.Path, "/"+r.Operation), r.Operation), verdicts[0])
	}
	if answer.Body = result.Bytes(); !attribute.Container(result.Type()) && result.Type() != "OperationOutcome" {
		answer.Body = shape.Apply(nil, result.Bytes(), true)
	}
	return answer, nil
}
