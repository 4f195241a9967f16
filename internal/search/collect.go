package search

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// collection is a result that the gateway puts together from many of the server's
// pages. Only shown matches count toward its limit, so where it stops says nothing
// of withheld ones.
type collection struct {
	*walk
	limit    int
	from     *Cursor
	result   batch
	held     int64
	overflow bool // a shown match did not fit
}

// add keeps a page's shown matches that are wanted, and lets the page go. They
// are copied, since a page's buffer can be twice its size, and holds withheld data.
func (c *collection) add(ctx context.Context, b *batch, wanted func(*item) bool) error {
	defer b.response.Release()
	if c.from == nil { // later pages go over the same ground
		c.noteWithheld(b.matches)
		c.noteWithheld(b.includes)
	}
	var kept, others []*item
	for _, it := range b.matches {
		switch {
		case it.verdict.Released && !it.shown && len(c.includes) > 0:
			others = append(others, it) // another match may still include it
		case !it.shown || !wanted(it):
		case len(c.result.matches)+len(kept) == c.limit:
			c.overflow = true
		default:
			kept = append(kept, it)
		}
	}
	matches := len(kept)
	kept = slices.Concat(kept, others, slices.DeleteFunc(b.includes, func(it *item) bool { return !it.verdict.Released }))
	includes := len(kept)
	if b.url == "" {
		kept = append(kept, b.outcomes...)
	}
	copies, err := c.copy(ctx, kept)
	if err != nil {
		return err
	}
	c.result.matches = append(c.result.matches, copies[:matches]...)
	c.result.includes = append(c.result.includes, copies[matches:includes]...)
	c.result.outcomes = append(c.result.outcomes, copies[includes:]...)
	return nil
}

func (c *collection) copy(ctx context.Context, items []*item) ([]*item, error) {
	if len(items) == 0 {
		return nil, nil
	}
	const opening = `{"resourceType":"Bundle","entry":`
	size := len(opening) + 2
	for _, it := range items {
		size += len(it.entry.JSON().Raw) + 1
	}
	if c.held += int64(size); c.held > c.Server.MaxResponse() {
		return nil, fhir.TooCostly("The whole result is larger than max_response_size. Narrow it, or use $export.")
	}
	if err := upstream.TabOf(ctx).Hold(ctx, int64(size)); err != nil {
		return nil, err
	}
	text := append(make([]byte, 0, size), opening...)
	for i, it := range items {
		text = append(append(text, "[,"[min(i, 1)]), it.entry.JSON().Raw...)
	}
	doc, err := scan.Parse(append(text, "]}"...), c.Server.MaxDepth())
	if err != nil {
		return nil, err
	}
	copies := make([]*item, len(items))
	for i, entry := range doc.Entries() {
		it := *items[i]
		it.entry, it.resource = entry, entry.Resource()
		it.verdict.Reason, it.verdict.Patients = strings.Clone(it.verdict.Reason), slices.Clone(it.verdict.Patients)
		for j, key := range it.verdict.Patients {
			it.verdict.Patients[j] = strings.Clone(key)
		}
		copies[i] = &it
	}
	return copies, nil
}

// warn adds an OperationOutcome entry, which goes on every page.
func (c *collection) warn(code, text string) error {
	doc, err := scan.Parse(fmt.Appendf(nil, `{"resourceType":"Bundle","entry":[{"resource":{"resourceType":"OperationOutcome",`+
		`"issue":[{"severity":"warning","code":%q,"diagnostics":%s}]}}]}`, code, fhir.Quote(text)), 8)
	if err == nil {
		entry := doc.Entries()[0]
		c.result.outcomes = append(c.result.outcomes, &item{entry: entry, resource: entry.Resource()})
	}
	return err
}

// page answers with one page of the result. One that was cut short has no total.
func (c *collection) page(ctx context.Context, r *interaction.Request, advice string) (*exchange.Answer, error) {
	if c.overflow {
		c.total = "none"
		if err := c.warn("too-costly", fmt.Sprintf("The result stops at %d entries, and there are more. %s", c.limit, advice)); err != nil {
			return nil, err
		}
	}
	if c.size < 0 || c.size > largestPage {
		c.size = largestPage
	}
	c.result.response = c.Server.Made(http.StatusOK, nil, nil)
	return c.paged(ctx, r, c.from, &c.result)
}

// keepHead keeps the server's self link, which shows the criteria that it ignored.
func (c *collection) keepHead(b *batch) { c.result.head = gjson.Parse(strings.Clone(b.head.Raw)) }
