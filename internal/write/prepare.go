package write

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/profile"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
	"github.com/consentgate/consentgate/internal/upstream"
)

// prepare runs every check on a write, before anything is sent. It returns
// the change even with an error, for the audit.
func (wr *writing) prepare(ctx context.Context, r *interaction.Request) (*change, error) {
	wr.Judge.Serve(r)
	c := &change{Request: r, send: exchange.Forward(r)}
	for _, name := range []string{"If-Match", "If-None-Match", "X-Provenance"} {
		if values := r.Header[name]; values != nil {
			c.send.Header[name] = values
		}
	}
	if r.Kind == interaction.Patch && !r.Resource.Exists() {
		c.send.Header.Set("Content-Type", interaction.JSONPatch)
	} else if r.Type == "Binary" && !r.Resource.Exists() && r.Kind != interaction.Delete {
		c.send.Header["Content-Type"] = []string{r.Header.Get("Content-Type")}
		if context := r.Header.Get("X-Security-Context"); context != "" {
			c.send.Header.Set("X-Security-Context", strings.TrimPrefix(context, wr.Public+"/"))
		}
	}
	for _, step := range []func(context.Context, *change) error{
		wr.checkRole, wr.checkScopes, wr.checkBody, wr.checkReferences, wr.findTargets, wr.checkPatientScope,
		wr.checkRecords, wr.checkGrant, wr.checkTargets, wr.checkScopedResult, wr.checkIdentity, wr.checkTies, wr.checkOwnNames, wr.checkClaims,
	} {
		if err := step(ctx, c); err != nil {
			return c, err
		}
	}
	return c, nil
}

func (wr *writing) checkRole(ctx context.Context, c *change) error {
	recorder := wr.Caller.Has(caller.ConsentRecorder)
	switch reserved := c.Type == "Consent" || slices.Contains(wr.Reserved, c.Type); {
	case reserved && !recorder:
		return fhir.Forbidden("role-missing", "Writing a %s needs the role ConsentRecorder.", c.Type)
	case !reserved && !wr.Caller.Has(caller.Writer) && (c.Type != "Person" || !recorder):
		return fhir.Forbidden("role-missing", "Writing needs the role Writer.")
	}
	if c.cascade = c.Kind == interaction.Delete && (c.Query["_cascade"] != nil || c.Header["X-Cascade"] != nil); c.cascade {
		if !recorder || !wr.Caller.Has(caller.Writer) {
			return fhir.Forbidden("role-missing", "A cascading delete can take Consents with it, so it needs the roles Writer and ConsentRecorder.")
		}
	}
	if indexer.Follows(c.Type) || c.cascade {
		return wr.Index.Ready(ctx) // or it could be stored, but not acknowledged
	}
	return nil
}

// checkBody makes sure that the URL says what is written. Some servers go by the body.
func (wr *writing) checkBody(_ context.Context, c *change) error {
	switch {
	case c.Kind == interaction.Delete:
		return nil
	case c.Kind == interaction.Operation && (c.ID == "" || c.Method != http.MethodPost):
		return fhir.Invalid("path-invalid", "%s is a POST to one resource.", c.Operation)
	case c.Kind == interaction.Operation && !c.Resource.Exists(),
		(c.Kind == interaction.Operation || c.Kind == interaction.Patch) && c.Resource.Exists() && c.Resource.Type() != "Parameters":
		return fhir.Invalid("body-invalid", "The body must be a Parameters resource, or for a PATCH a JSON Patch.")
	case c.Kind == interaction.Operation || c.Kind == interaction.Patch || !c.Resource.Exists():
		return nil
	case c.Resource.Type() != c.Type:
		return fhir.Invalid("body-invalid", "The URL is for a %s, but the body is a %s.", c.Type, c.Resource.Type())
	case c.Kind == interaction.Update && c.ID != "" && c.Resource.ID() != "" && c.Resource.ID() != c.ID:
		return fhir.Invalid("body-invalid", "The URL has the id %s, but the body has another.", c.ID)
	case c.Kind == interaction.Update && c.Resource.ID() != "" && !fhir.ValidID(c.Resource.ID()):
		return fhir.Invalid("body-invalid", "The body's id is not a valid id.")
	}
	return wr.checkConsent(c.Resource)
}

// checkConsent refuses a Consent that would not do what its author meant.
func (wr *writing) checkConsent(consent scan.Resource) error {
	if consent.Type() != "Consent" {
		return nil
	}
	text, problem := terms.Extract(consent.JSON())
	// Whatever was stored before the profile was asked for can still be withdrawn.
	if wr.Profile != "" && consent.JSON().Get("status").Str != "inactive" {
		if err := profile.Check(consent.JSON(), wr.Profile); err != nil {
			return err
		}
	}
	if problem != nil || text == "" {
		return problem
	}
	keys, _ := indexer.Subject(consent.JSON(), wr.Bases)
	if reference := consent.JSON().Get("patient.reference").Str; len(keys) == 0 && wr.placed[reference] == nil {
		r := fhir.Refuse(http.StatusUnprocessableEntity, "consent-unenforceable", "The Consent names no patient, by reference or by identifier.")
		r.Expression = "Consent.patient"
		return r
	}
	return nil
}

// findTargets reads what the write would change.
func (wr *writing) findTargets(ctx context.Context, c *change) error {
	query := maps.Clone(c.Query)
	for _, name := range []string{"_format", "_pretty", "_cascade", "_summary", "_elements", "_"} {
		delete(query, name)
	}
	var err error
	switch {
	case c.ID == "" && c.Kind != interaction.Create:
		query, err = wr.condition(ctx, c, query)
	case len(query) > 0:
		err = fhir.Unverifiable("write-parameter", "This write takes no parameters, but has %q.", slices.Sorted(maps.Keys(query))[0])
	case c.Kind == interaction.Create:
		err = wr.ifNoneExist(ctx, c)
	default:
		err = wr.target(ctx, c, fhir.Reference{Type: c.Type, ID: c.ID, Version: c.Version})
	}
	if err != nil {
		return err
	}
	if c.cascade {
		query.Set("_cascade", "delete")
	}
	c.send.URL = fhir.WithQuery(c.send.URL, query)
	return nil
}

func (wr *writing) target(ctx context.Context, c *change, ref fhir.Reference) error {
	r, known := wr.current[ref.Path()]
	if !known {
		var err error
		if r, err = wr.read(ctx, ref); err != nil {
			return err
		}
	}
	if r.Exists() {
		c.targets = append(c.targets, r)
	}
	return nil
}

// read takes a deleted resource as it last was: others may still follow it.
func (wr *writing) read(ctx context.Context, ref fhir.Reference) (scan.Resource, error) {
	path := ref.Path()
	if ref.Type == "Binary" {
		path += "?_summary=true"
	}
	r, err := wr.Server.Read(ctx, path)
	if upstream.Gone(err) {
		r, err = wr.Server.LastVersion(ctx, ref.Key())
	}
	return r, ignoreAbsent(err)
}

// checkRecords keeps the gateway's own records for recorders, and recorders who
// are not Writers to those.
func (wr *writing) checkRecords(_ context.Context, c *change) error {
	if c.Type != "Person" {
		return nil
	}
	own := slices.ContainsFunc(stringsOf(c.Body), func(text string) bool { return strings.Contains(strings.ToLower(text), fhir.RecordSystem) })
	others := !own && len(c.targets) == 0
	for _, target := range c.targets {
		isOwn := fhir.RecordFormat(target.JSON()) != ""
		own, others = own || isOwn, others || !isOwn
	}
	if own && !wr.Caller.Has(caller.ConsentRecorder) {
		return fhir.Forbidden("role-missing", "Writing one of the gateway's own records needs the role ConsentRecorder.")
	}
	if others && !wr.Caller.Has(caller.Writer) && !slices.Contains(wr.Reserved, c.Type) {
		return fhir.Forbidden("role-missing", "Writing needs the role Writer.")
	}
	return nil
}

// checkGrant confines the writes of a PCF token to its patient's data.
func (wr *writing) checkGrant(ctx context.Context, c *change) error {
	if wr.Caller.Grant == nil {
		return nil
	}
	resources := c.targets
	switch {
	case c.Kind == interaction.Delete || c.Kind == interaction.Operation:
	case c.Kind != interaction.Patch && c.Resource.Exists():
		resources = append(slices.Clone(resources), c.Resource)
	default:
		return fhir.Forbidden("token-limit", "A token for one patient cannot patch, or write a Binary's bare content.")
	}
	verdicts, err := wr.Judge.Consented(ctx, resources...)
	for _, verdict := range verdicts {
		if !verdict.Released || len(verdict.Patients) == 0 || c.cascade {
			return fhir.Forbidden("token-limit", "A token for one patient writes only that patient's data, as far as it may read it.")
		}
	}
	return err
}
