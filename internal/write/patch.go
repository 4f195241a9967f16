package write

import (
	"cmp"
	"context"
	"net/http"
	"regexp"
	"slices"
	"strings"

	jsonpatch "github.com/evanphx/json-patch/v5"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
)

func reads(how string) error {
	return fhir.Forbidden("patch-reads-data", "This caller may not read the resource, so a patch of it may not %s.", how)
}

// blind fails if a patch depends on the values that it finds.
func blind(c *change) (err error) {
	if c.Resource.Exists() {
		fhir.Walk(c.Resource.JSON(), "parameter.part", func(part gjson.Result) {
			if part.Get("name").Str == "path" && !plainPath.MatchString(part.Get("valueString").Str) {
				err = reads("have functions or conditions in its paths")
			}
		})
		return err
	}
	for _, operation := range gjson.ParseBytes(c.Body).Array() {
		if op := operation.Get("op").Str; op != "add" && op != "replace" && op != "remove" {
			return reads("test, copy or move")
		}
	}
	return nil
}

func (wr *writing) patched(c *change, old scan.Resource) (scan.Resource, error) {
	failed := fhir.Refuse(http.StatusUnprocessableEntity, "patch-failed", "The patch cannot be applied to the resource.")
	patch, err := jsonpatch.DecodePatch(c.Body)
	if err != nil {
		return scan.Resource{}, fhir.Invalid("body-invalid", "The body is not a JSON Patch.")
	}
	options := jsonpatch.NewApplyOptions()
	options.SupportNegativeIndices, options.AccumulatedCopySizeLimit = false, wr.Server.MaxResponse()
	body, err := patch.ApplyWithOptions(old.Bytes(), options)
	if err != nil {
		return scan.Resource{}, failed
	}
	doc, err := scan.Parse(body, wr.Server.MaxDepth())
	if err != nil || doc.Root().Key() != old.Key() {
		return scan.Resource{}, failed
	}
	return doc.Root(), nil
}

// checkPatch guards a withheld resource. Unlike an update, a patch keeps content
// that the writer never saw, so the result must stay withheld.
func (wr *writing) checkPatch(ctx context.Context, c *change, old scan.Resource, verdict enforce.Verdict) error {
	if err := pin(c, old); err != nil {
		return err
	}
	if c.Resource.Exists() {
		return wr.checkFHIRPath(ctx, c, old, verdict)
	}
	if err := blind(c); err != nil {
		return err
	}
	next, err := wr.patched(c, old)
	if err == nil {
		err = cmp.Or(wr.keepsPlace(ctx, old, next, verdict), wr.staysWithheld(ctx, next))
	}
	// One answer for every cause, or a patch that is sure to fail would tell which elements exist.
	if err != nil && fhir.AsRefusal(err).Status < http.StatusInternalServerError {
		err = moved("does not apply, or changes the patient, the labels or anything else that the Consent goes by")
	}
	return err
}

var plainPath = regexp.MustCompile(`^[A-Z][A-Za-z]+((\.[a-z][A-Za-z0-9]*(\[[0-9]+\])?)*)$`)

// checkFHIRPath does not evaluate the patch. It lets through plain paths to
// elements that play no part in the decision.
func (wr *writing) checkFHIRPath(ctx context.Context, c *change, old scan.Resource, verdict enforce.Verdict) error {
	none := false
	for _, key := range verdict.Patients {
		decision, err := wr.Judge.Decision(ctx, key)
		if err != nil {
			return err
		}
		none = none || decision.Nothing()
	}
	for _, operation := range c.Resource.JSON().Get("parameter").Array() {
		parts := map[string]gjson.Result{}
		for _, part := range operation.Get("part").Array() {
			if name := part.Get("name").Str; parts[name].Exists() {
				return fhir.Invalid("body-invalid", "A patch operation has two parts named %q.", name)
			}
			parts[part.Get("name").Str] = part
		}
		path := plainPath.FindStringSubmatch(parts["path"].Get("valueString").Str)
		if path == nil {
			return reads("have functions or conditions in its paths")
		}
		element := parts["name"].Get("valueString").Str
		if path[1] != "" {
			element = path[1][1:][:strings.IndexAny(path[1][1:]+".", ".[")]
		}
		// Under a Consent for part of the data, any element could be the one that it goes by.
		if !none || slices.Contains([]string{"", "id", "meta", "contained", "content"}, element) ||
			old.Type() != "Patient" && (refersToPatientData(old, element) || holdsPersonal(c.Resource)) {
			return moved("is a FHIRPath Patch whose effect the gateway cannot work out; send a JSON Patch")
		}
	}
	return nil
}

// refersToPatientData reports whether an element, or one of its choice types, holds a reference to patient data.
func refersToPatientData(r scan.Resource, element string) bool {
	for name, value := range r.JSON().Map() {
		if strings.HasPrefix(strings.TrimPrefix(name, "_"), element) {
			doc, err := scan.Parse([]byte(`{"x":`+value.Raw+`}`), len(value.Raw)+1)
			if err != nil || holdsPersonal(doc.Root()) {
				return true
			}
		}
	}
	return false
}

func holdsPersonal(r scan.Resource) bool {
	for ref := range r.References {
		if target, _ := fhir.ParseReference(ref.Text()); attribute.Personal(target.Type) {
			return true
		}
	}
	return false
}
