package gateway

import (
	"cmp"
	"context"

	"github.com/consentgate/consentgate/internal/bulk"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/smart"
)

// admitScopes refuses what the token's scopes rule out, going by the request
// alone. Each resource is held to them again, by the Judge and by package write.
func (g *Gateway) admitScopes(ctx context.Context, e *exchange.Exchange, r *interaction.Request) error {
	scopes := e.Caller.Scopes
	if scopes == nil || r.Kind == interaction.Batch || r.Operation == "$versions" {
		return nil
	}
	resourceType, needs, least := r.Type, smart.Needs(r), smart.OnePatient
	role, allowed := g.settings.Operations[r.Operation]
	switch {
	case r.Writes():
	case allowed && (!known(r.Operation, r.Type) || r.Operation == "$meta" && r.ID == ""):
		// What it reads or changes cannot be told, so it needs leave for everything.
		if needs = smart.Reading; role != caller.Reader {
			needs |= smart.Writing
		}
		return scopes.Require(smart.AllTypes, needs)
	case r.Operation == "$validate":
		needs = smart.Reading | smart.Writing
	case r.Operation == "$export" && (r.Type != "Patient" || r.ID == ""):
		// Or one patient's app could have the server export everyone.
		resourceType, least = "", smart.Everyone
	case r.Operation == "$everything", r.Operation == bulk.StatusOperation, r.Operation == bulk.FileOperation:
		resourceType = ""
	case persists(r):
		if err := scopes.Require("Bundle", smart.Create); err != nil {
			return err
		}
	}
	switch reach := scopes.Widest(resourceType, needs); {
	case reach < least && least == smart.Everyone:
		return smart.Missing(smart.Everyone, smart.AllTypes, needs)
	case reach < least:
		return smart.Missing(smart.OnePatient, cmp.Or(resourceType, smart.AllTypes), needs)
	case reach == smart.Everyone:
		return nil
	}
	patient, err := e.Judge.ScopePatient(ctx)
	if err == nil && patient == "" {
		err = fhir.Forbidden("scope-patient", "The token's patient/ scopes grant nothing: it names no patient of this server, and its user is not linked to one.")
	}
	return err
}
