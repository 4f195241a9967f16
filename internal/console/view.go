package console

import (
	"context"
	"net/http"
	"time"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/optout"
)

// A view is what a page is to show. It travels sealed, and opens for one officer
// alone, so that the address bar, the history and the logs name nobody.
type view struct {
	Patient  string         `json:"p,omitempty"`
	Search   *optout.Search `json:"s,omitempty"`
	Question *question      `json:"q,omitempty"`
	Status   string         `json:"m,omitempty"`
	Offset   int            `json:"o,omitempty"`
	// Done says what the form before this page did.
	Done string `json:"d,omitempty"`
}

const viewLifetime = 24 * time.Hour

func viewPurpose(v *visit) string { return "console view v1 " + v.Owner() }

// link is the address of a view on one of the console's pages.
func (c *Console) link(ctx context.Context, v *visit, path string, to view) (string, error) {
	sealed, err := c.Sealer.Seal(ctx, viewPurpose(v), to, viewLifetime)
	return home + path + "?view=" + sealed, err
}

// goTo answers a form, so that a reload does not send it again.
func (c *Console) goTo(ctx context.Context, v *visit, path string, to view) (*exchange.Answer, error) {
	address, err := c.link(ctx, v, path, to)
	return redirect(address), err
}

func (c *Console) open(ctx context.Context, v *visit) error {
	sealed := v.Request.URL.Query().Get("view")
	if sealed == "" {
		return nil
	}
	err := c.Sealer.Open(ctx, viewPurpose(v), sealed, &v.view)
	if err != nil && fhir.AsRefusal(err).Status < http.StatusInternalServerError {
		return fhir.Refuse(http.StatusGone, "link-expired", "A link in the console works for one day, and only for the officer who made it. Search for the person again.")
	}
	return err
}
