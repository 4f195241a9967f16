package write

import (
	"cmp"
	"context"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/label"
	"github.com/consentgate/consentgate/internal/scan"
)

const maxLabels = 100

// keepsLabels reads labels as a decision does. One that cannot be read matches
// every deny by label, so to drop it lowers them too.
func keepsLabels(old, next scan.Resource) error {
	before, after := label.Carried(old), label.Carried(next)
	if after.Level() < before.Level() || !within(before.Codes, after.Codes) || before.Doubt && !after.Doubt {
		return moved("lowers the resource's security labels")
	}
	return nil
}

// checkMeta goes by the request alone where it can, so that a refusal does not
// tell which labels the resource has.
func (wr *writing) checkMeta(ctx context.Context, c *change, old scan.Resource) (err error) {
	body, labels := old.Raw(), 0
	fhir.Walk(c.Resource.JSON(), "parameter.valueMeta.security", func(coding gjson.Result) {
		if labels++; err == nil && labels <= maxLabels {
			body, err = sjson.SetRaw(body, "meta.security.-1", coding.Raw)
		}
	})
	switch {
	case err != nil || labels == 0:
		return err
	case labels > maxLabels:
		return fhir.TooCostly("A withheld resource takes %d labels at a time.", maxLabels)
	case c.Operation == "$meta-delete":
		return moved("removes security labels")
	}
	doc, err := scan.Parse([]byte(body), wr.Server.MaxDepth())
	if err != nil {
		return fhir.Invalid("body-invalid", "The labels cannot be added to the resource.")
	}
	return cmp.Or(keepsLabels(old, doc.Root()), wr.staysWithheld(ctx, doc.Root()))
}
