package write

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
)

func moved(format string, args ...any) error {
	return fhir.Forbidden("write-moves-data", "The write is refused: it could take withheld data out from under a Consent, since it "+format+".", args...)
}

// checkTargets lets every ordinary write to a withheld resource pass.
func (wr *writing) checkTargets(ctx context.Context, c *change) error {
	verdicts, err := wr.Judge.Consented(ctx, c.targets...)
	if err != nil {
		return err
	}
	for i, old := range c.targets {
		if c.patients = append(c.patients, verdicts[i].Patients...); verdicts[i].Released {
			err = wr.checkReleased(ctx, c, old, verdicts[i])
		} else {
			c.withheld = true
			err = wr.checkWithheld(ctx, c, old, verdicts[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (wr *writing) checkReleased(ctx context.Context, c *change, old scan.Resource, verdict enforce.Verdict) error {
	if c.Kind != interaction.Patch {
		return nil
	}
	if !wr.mayRead(ctx, old, verdict.Patients) {
		if err := blind(c); err != nil {
			return err
		}
	}
	switch {
	case c.Type == "Consent" && c.Resource.Exists():
		for _, path := range c.Resource.JSON().Get(`parameter.#.part.#(name=="path")#|@flatten`).Array() {
			if path.Get("valueString").Str != "Consent.status" {
				return fhir.Refuse(http.StatusUnprocessableEntity, "consent-unenforceable",
					"A FHIRPath Patch may change a Consent's status alone, since the gateway must check the result. Send a JSON Patch or an update.")
			}
		}
	case c.Type == "Consent":
		patched, err := wr.patched(c, old)
		if err != nil {
			return err
		}
		return wr.checkConsent(patched)
	}
	return nil
}

func (wr *writing) checkWithheld(ctx context.Context, c *change, old scan.Resource, verdict enforce.Verdict) error {
	// Each write is checked against the resource as it is now, not as an earlier entry leaves it.
	if wr.touched[old.Key()] {
		return moved("is the second in its Bundle to change %s", old.Key())
	}
	wr.touched[old.Key()] = true
	switch c.Kind {
	case interaction.Delete:
		return wr.keepsBinaries(ctx, old, nil)
	case interaction.Operation:
		return wr.checkMeta(ctx, c, old)
	case interaction.Patch:
		return wr.checkPatch(ctx, c, old, verdict)
	}
	next := c.Resource
	if !next.Exists() { // a Binary's content
		var err error
		if next, err = wr.bareBinary(c); err != nil {
			return err
		}
	}
	// The writer supplies all the content, so giving a patient to what had none reveals nothing.
	if verdict.Reason == enforce.ReasonUnattributed && len(verdict.Patients) == 0 {
		return keepsLabels(old, next)
	}
	if err := wr.keepsPlace(ctx, old, next, verdict); err != nil {
		return err
	}
	kept := attribute.Binaries(next, wr.Bases)
	if slices.ContainsFunc(attribute.Binaries(old, wr.Bases), func(key string) bool { return slices.Contains(kept, key) }) {
		return wr.staysWithheld(ctx, next) // or its Binary would not
	}
	return nil
}

// bareBinary is as much as is known of a Binary that is sent as its content.
func (wr *writing) bareBinary(c *change) (scan.Resource, error) {
	doc, err := scan.Parse(fmt.Appendf(nil, `{"resourceType":"Binary","securityContext":{"reference":%s}}`,
		fhir.Quote(c.send.Header.Get("X-Security-Context"))), 2)
	if err != nil {
		return scan.Resource{}, err
	}
	return doc.Root(), nil
}

// keepsPlace fails if the next state of a withheld resource has other patients or lower labels.
func (wr *writing) keepsPlace(ctx context.Context, old, next scan.Resource, verdict enforce.Verdict) error {
	if err := keepsLabels(old, next); err != nil {
		return err
	}
	if old.Type() == "Patient" {
		return nil // its id is what counts, and the index keeps every join
	}
	next, err := wr.resolved(ctx, next)
	if err != nil {
		return err
	}
	before, after := attribute.Of(old, wr.Bases), attribute.Of(next, wr.Bases)
	known := slices.DeleteFunc(before.Maybe, func(key string) bool { return !slices.Contains(verdict.Patients, key) })
	if !within(before.Patients, after.Patients) || !within(after.Patients, slices.Concat(before.Patients, verdict.Patients)) ||
		!within(known, slices.Concat(after.Patients, after.Maybe)) || len(after.Patients) == 0 && !within(before.Follows, after.Follows) {
		return moved("changes whose the resource is")
	}
	return wr.keepsBinaries(ctx, old, attribute.Binaries(next, wr.Bases))
}

func within[T comparable](some, all []T) bool {
	return !slices.ContainsFunc(some, func(v T) bool { return !slices.Contains(all, v) })
}

// staysWithheld is for a write that keeps content which the writer never saw.
func (wr *writing) staysWithheld(ctx context.Context, next scan.Resource) error {
	verdicts, err := wr.Judge.Consented(ctx, next)
	if err == nil && verdicts[0].Released {
		err = moved("changes what the Consent goes by")
	}
	return err
}

// pin makes the write fail if the resource has changed since it was checked.
func pin(c *change, old scan.Resource) error {
	version := old.JSON().Get("meta.versionId").Str
	given := c.send.Header.Get("If-Match")
	if version == "" {
		return nil
	}
	if given != "" && given != "*" && strings.Trim(strings.TrimPrefix(given, "W/"), `"`) != version {
		return fhir.Refuse(http.StatusPreconditionFailed, "version-conflict", "If-Match is not the resource's current version.")
	}
	c.send.Header.Set("If-Match", `W/"`+version+`"`)
	return nil
}
