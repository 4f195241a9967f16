package write

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/smart"
)

// A condition is a search whose result shows in the write's status. There are
// two kinds.
//
// One that only names a resource, by identifier or id, finds withheld ones too:
// a feed must not make a second record of a patient who opted out. It tells the
// writer no more than that the resource exists.
//
// Any other could ask any question of withheld data, so it sees only what the
// writer could have found by searching.

func namesResource(query url.Values) bool {
	for name, values := range query {
		if name != "identifier" && name != "_id" || len(values) != 1 {
			return false
		}
		for _, token := range fhir.SplitEscaped(values[0], ',') {
			if parts := fhir.SplitEscaped(token, '|'); len(parts) > 2 || strings.TrimSpace(parts[len(parts)-1]) == "" {
				return false // a system alone matches every value
			}
		}
	}
	return len(query) == 1
}

// byName tells the two kinds apart. To a patient/ scope, others' resources do not
// exist under any name. With scopes, the second kind needs leave to search.
func (wr *writing) byName(c *change, query url.Values) (bool, error) {
	if namesResource(query) && !wr.confined(c) {
		return true, nil
	}
	if scopes := wr.Caller.Scopes; scopes != nil && scopes.Reach(c.Type, smart.Search) == smart.Nobody {
		return false, smart.Missing(smart.OnePatient, c.Type, smart.Search)
	}
	return false, nil
}

// exactly is a condition that matches these resources and no others.
func exactly(resources []scan.Resource) url.Values {
	if len(resources) == 0 {
		return url.Values{"_id": {search.Absent()}}
	}
	ids := make([]string, len(resources))
	for i, r := range resources {
		ids[i] = r.ID()
	}
	return url.Values{"_id": {strings.Join(ids, ",")}}
}

// matches runs a condition. The query that it returns selects just those matches,
// and is nil if the condition itself does. With byName, it finds withheld ones too.
func (wr *writing) matches(ctx context.Context, resourceType string, query url.Values, byName bool) ([]scan.Resource, url.Values, error) {
	if !slices.ContainsFunc(slices.Concat(slices.Collect(maps.Values(query))...), func(v string) bool { return v != "" }) {
		return nil, nil, fhir.Invalid("condition-missing", "A conditional write needs search criteria.")
	}
	searcher := wr.Exchange
	if wr.Caller.Scopes == nil && !wr.Caller.Has(caller.Reader) && resourceType != "Consent" {
		// A feed that may only write still has to find what it wrote.
		asReader := *wr.Exchange
		asReader.Judge = wr.Judge.WithoutRoles()
		searcher = &asReader
	}
	visible, hidden, err := wr.Searcher.Find(ctx, searcher, resourceType, query)
	if err != nil || len(hidden) == 0 && query["_list"] == nil || byName {
		return append(visible, hidden...), nil, err
	}
	return visible, exactly(visible), nil
}

// condition finds the targets of a conditional update, patch or delete, and
// returns the query to send.
func (wr *writing) condition(ctx context.Context, c *change, query url.Values) (url.Values, error) {
	byName, err := wr.byName(c, query)
	if err != nil {
		return nil, err
	}
	matches, narrowed, err := wr.matches(ctx, c.Type, query, byName)
	if err != nil {
		return nil, err
	}
	c.targets = matches
	// With no match, an update goes to the id in its body.
	if c.Kind == interaction.Update && len(matches) == 0 && c.Resource.Exists() && c.Resource.ID() != "" {
		if err := wr.target(ctx, c, fhir.Reference{Type: c.Type, ID: c.Resource.ID()}); err != nil {
			return nil, err
		}
	}
	switch {
	case c.Kind == interaction.Update && len(matches) == 0 && narrowed == nil:
		c.unmatched = query
		return query, nil
	case c.Kind == interaction.Update && len(matches) == 0:
		c.createInstead(nil)
		return nil, nil
	case c.Kind == interaction.Delete && narrowed == nil && len(matches) > fhir.MaxOrList:
		return query, nil
	}
	if c.Kind != interaction.Delete && len(matches) > 1 {
		return nil, fhir.Refuse(http.StatusPreconditionFailed, "condition-ambiguous", "The condition matches more than one resource.").Typed("multiple-matches")
	}
	// The server runs the condition later, when it could match what was never checked.
	return exactly(matches), nil
}

// createInstead does what a conditional update does when nothing matches.
func (c *change) createInstead(unless url.Values) {
	if c.Resource.Exists() && c.Resource.ID() != "" {
		c.send.URL = c.Resource.Key()
		return
	}
	c.send.Method, c.send.URL = http.MethodPost, c.Type
	if unless != nil {
		c.send.Header.Set("If-None-Exist", fhir.WithQuery("", unless)[1:])
	}
}

func (wr *writing) ifNoneExist(ctx context.Context, c *change) error {
	text := c.Header.Get("If-None-Exist")
	if text == "" {
		return nil
	}
	query, err := criteria(text)
	if err != nil {
		return err
	}
	byName, err := wr.byName(c, query)
	if err != nil {
		return err
	}
	if !byName {
		matches, narrowed, err := wr.matches(ctx, c.Type, query, false)
		if err != nil || narrowed != nil && len(matches) == 0 {
			return err
		}
		if narrowed != nil {
			query = narrowed
		}
	}
	c.send.Header.Set("If-None-Exist", fhir.WithQuery("", query)[1:])
	return nil
}

// criteria reads If-None-Exist, which clients send with or without a URL in front.
func criteria(text string) (url.Values, error) {
	if before, after, ok := strings.Cut(text, "?"); ok && !strings.Contains(before, "=") {
		text = after
	}
	query, err := fhir.ParseQuery(text)
	query.Del("_format")
	query.Del("_pretty")
	return query, err
}

// checkReferences refuses conditional references that ask questions: the server
// runs them, and the write fails or not by the answer.
func (wr *writing) checkReferences(_ context.Context, c *change) error {
	if c.Kind == interaction.Patch { // any of its strings could end up as a reference
		for _, text := range stringsOf(c.Body) {
			if err := checkReference(text); err != nil {
				return err
			}
		}
	}
	if !c.Resource.Exists() || c.Type == "Bundle" {
		return nil
	}
	for ref := range c.Resource.References {
		if text := ref.Text(); strings.Contains(text, "?") && !strings.HasPrefix(ref.Element(), "extension") {
			if err := checkReference(text); err != nil {
				return err
			}
		}
	}
	return nil
}

func checkReference(text string) error {
	target, ok := fhir.ParseReference(text)
	if !ok || target.ID != "" { // HAPI runs one under any base
		return nil
	}
	query, err := fhir.ParseQuery(target.Query)
	if err != nil || namesResource(query) {
		return err
	}
	if attribute.Personal(target.Type) {
		return fhir.Unverifiable("conditional-reference", "A conditional reference to a %s may only go by its identifier.", target.Type)
	}
	return search.Plain(target.Type, query)
}
