package write

import (
	"context"
	"slices"
	"strings"
	"unicode"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/link"
	"github.com/consentgate/consentgate/internal/scan"
)

// checkIdentity leaves it to Administrators to say who a user is.
func (wr *writing) checkIdentity(_ context.Context, c *change) error {
	if wr.Caller.Has(caller.Administrator) && !wr.Caller.ForOnePatient() {
		return nil
	}
	switch {
	case c.Type == "Person":
		// A server may trim control characters too, or take a tag for one that it has in another case.
		isLink := func(text string) bool {
			return strings.HasPrefix(strings.ToLower(strings.TrimLeftFunc(text, func(c rune) bool { return c <= ' ' || unicode.IsSpace(c) })), link.Format)
		}
		texts := stringsOf(c.Body)
		for _, old := range c.targets { // a patch could move any of them into the tag
			texts = append(texts, stringsOf(old.Bytes())...)
		}
		if slices.ContainsFunc(texts, isLink) {
			return fhir.Forbidden("role-missing", "Writing a user's link needs the role Administrator.")
		}
	case c.Type == "Practitioner" && wr.Caller.User.Identifier != "" && c.Operation == "":
		states, known, err := wr.nextStates(c)
		if err != nil {
			return err
		}
		holds := func(r scan.Resource) bool {
			return slices.Contains(fhir.IdentifierKeys(r.JSON()), wr.Caller.User.Identifier)
		}
		if slices.ContainsFunc(c.targets, holds) != slices.ContainsFunc(states, holds) ||
			!known && slices.ContainsFunc(stringsOf(c.Body), func(text string) bool { return strings.Contains(text, "identifier") }) {
			return fhir.Forbidden("role-missing", "Giving a Practitioner one's own user id, or taking it away, needs the role Administrator.")
		}
	}
	return nil
}
