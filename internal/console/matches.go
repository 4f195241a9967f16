package console

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/match"
)

const pairsPerPage = 10

type matchesPage struct {
	Status         string
	OnePerson      bool
	Filters        []filter
	Pairs          []comparison
	Previous, Next string
}

type filter struct{ Status, Label string }

var filters = []filter{
	{indexer.Possible, "To review"}, {indexer.Joined, "Joined by the gateway"}, {indexer.Confirmed, "Confirmed"}, {indexer.Rejected, "Kept apart"},
}

// A comparison is two records, side by side. One that has been deleted has no Link.
type comparison struct {
	indexer.Pair
	Sides            [2]record
	Rows             []row
	Doubt, DecidedOn string
	// Agreeing, Close and Differing are the fields that the matcher weighed.
	Agreeing, Close, Differing []string
}

type row struct {
	Label   string
	Values  [2][]string
	Differs bool
}

func (c *Console) showMatches(ctx context.Context, v *visit) (*exchange.Answer, error) {
	page := matchesPage{Status: cmp.Or(v.view.Status, v.Request.URL.Query().Get("status"), indexer.Possible), Filters: filters}
	if !slices.ContainsFunc(filters, func(f filter) bool { return f.Status == page.Status }) {
		return nil, fhir.Refuse(http.StatusNotFound, "path-unknown", "There is no such list of matches.")
	}
	page.OnePerson = v.view.Patient != ""
	pairs, err := c.pairs(ctx, v.view.Patient, page.Status, v.view.Offset+pairsPerPage+1)
	pairs = pairs[min(len(pairs), v.view.Offset):]
	if err == nil && len(pairs) > pairsPerPage {
		pairs = pairs[:pairsPerPage]
		page.Next, err = c.link(ctx, v, "/matches", view{Patient: v.view.Patient, Status: page.Status, Offset: v.view.Offset + pairsPerPage})
	}
	if err == nil && v.view.Offset > 0 {
		page.Previous, err = c.link(ctx, v, "/matches", view{Patient: v.view.Patient, Status: page.Status, Offset: max(0, v.view.Offset-pairsPerPage)})
	}
	if err == nil {
		page.Pairs, err = c.compare(ctx, v, pairs)
	}
	if err != nil {
		return nil, err
	}
	return c.show(v, http.StatusOK, "matches", "Matches", "matches", page)
}

// pairs are the first matches with a status: everyone's, or those of the person who has a Patient.
func (c *Console) pairs(ctx context.Context, patient, status string, limit int) (pairs []indexer.Pair, err error) {
	members := []string{""}
	if patient != "" {
		if members, err = c.Index.Person(ctx, patient); err != nil {
			return nil, err
		}
		members = slices.DeleteFunc(members, func(key string) bool { return !isPatient(key) })
	}
	seen := map[string]bool{}
	for _, member := range members {
		err := c.Index.Pairs(ctx, indexer.PairFilter{Member: member, Status: status}, func(pair indexer.Pair) bool {
			if !seen[pair.ID] && len(pairs) < limit {
				seen[pair.ID], pairs = true, append(pairs, pair)
			}
			return len(pairs) < limit
		})
		if err != nil {
			return nil, err
		}
	}
	return pairs, nil
}

func (c *Console) compare(ctx context.Context, v *visit, pairs []indexer.Pair) (all []comparison, err error) {
	var keys []string
	for _, pair := range pairs {
		keys = append(keys, pair.Patient, pair.Candidate)
	}
	patients, err := c.Index.Patients(ctx, keys)
	if err != nil {
		return nil, err
	}
	hits, err := c.People.Standing(ctx, patients)
	if err != nil {
		return nil, err
	}
	records := map[string]record{}
	for _, hit := range hits {
		if records[fhir.Key(hit.Patient)], err = c.record(ctx, v, hit); err != nil {
			return nil, err
		}
	}
	for _, pair := range pairs {
		one := comparison{Pair: pair, Sides: [2]record{records[pair.Patient], records[pair.Candidate]}}
		if one.Rows = rows(one.Sides); !pair.Decided.IsZero() {
			one.DecidedOn = pair.Decided.In(c.Zone).Format(dayLayout)
		}
		if pair.Match != nil {
			one.weigh(*pair.Match)
		}
		all = append(all, one)
	}
	return all, nil
}

func (one *comparison) weigh(result match.Result) {
	one.Doubt = result.Doubt
	for _, reason := range result.Reasons {
		switch reason.Agreement {
		case match.Same:
			one.Agreeing = append(one.Agreeing, reason.Field)
		case match.Different:
			one.Differing = append(one.Differing, reason.Field)
		default:
			one.Close = append(one.Close, reason.Field)
		}
	}
}

func rows(sides [2]record) (all []row) {
	add := func(label string, of func(record) []string) {
		r := row{Label: label}
		for i, side := range sides {
			r.Values[i] = slices.DeleteFunc(slices.Clone(of(side)), func(text string) bool { return text == "" })
		}
		// What only one record gives is no difference.
		r.Differs = len(r.Values[0]) > 0 && len(r.Values[1]) > 0 && !slices.EqualFunc(r.Values[0], r.Values[1], strings.EqualFold)
		if len(r.Values[0])+len(r.Values[1]) > 0 {
			all = append(all, r)
		}
	}
	add("Name", func(r record) []string { return r.Names })
	add("Born", func(r record) []string { return []string{r.Born} })
	add("Sex", func(r record) []string { return []string{r.Sex} })
	add("Address", func(r record) []string { return r.Addresses })
	add("Phone or email", func(r record) []string { return r.Contacts })
	add("Numbers", func(r record) (texts []string) {
		for _, n := range r.Numbers {
			texts = append(texts, n.Label+" "+n.Value)
		}
		return texts
	})
	// Nor are the numbers of two clinics.
	if last := len(all) - 1; len(sides[0].Numbers) > 0 {
		all[last].Differs = slices.ContainsFunc(sides[0].Numbers, func(a number) bool {
			return !slices.Contains(sides[1].Numbers, a) && slices.ContainsFunc(sides[1].Numbers, func(b number) bool { return a.System == b.System })
		})
	}
	return all
}

func (c *Console) decide(ctx context.Context, v *visit) (*exchange.Answer, error) {
	status, id := v.form.Get("status"), v.form.Get("match")
	if status != indexer.Confirmed && status != indexer.Rejected || !fhir.ValidID(id) {
		return nil, fhir.Invalid("form-invalid", "The form names no match, or no decision.")
	}
	var pair indexer.Pair
	if err := c.Index.Pairs(ctx, indexer.PairFilter{ID: id}, func(found indexer.Pair) bool { pair = found; return false }); err != nil {
		return nil, err
	}
	if pair.ID == "" {
		return nil, fhir.Refuse(http.StatusNotFound, "not-found", "That match is no longer on file.")
	}
	for _, key := range []string{pair.Patient, pair.Candidate} {
		v.Audit("console-match-"+status, v.Caller, key, nil)
	}
	onePerson, err := c.People.Decide(ctx, v.Call, pair, status)
	if err != nil {
		return nil, err
	}
	done := "The two records are now one person. The Consents on each hold for both."
	if status == indexer.Rejected && onePerson {
		done = "Your decision is saved, but the records are still one person: a link between them, a shared EID or another match joins them. Have that corrected, then choose “Different people” again."
	} else if status == indexer.Rejected {
		done = "The two records are kept apart, and the gateway will not join them again."
	}
	return c.goTo(ctx, v, "/matches", view{Status: pair.Status, Done: done})
}
