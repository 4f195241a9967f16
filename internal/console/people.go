package console

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
)

type peoplePage struct {
	Search   optout.Search
	Searched bool
	Mistake  string
	Records  []record
	More     bool
	// Described is the form for someone with no record, if it has to be corrected.
	Described        url.Values
	DescribedMistake string

	Health *health
	// Waiting is the number of possible matches, up to maxWaiting, or -1 if it is not known.
	Waiting int
}

const maxWaiting = 100

func (c *Console) search(ctx context.Context, v *visit) (*exchange.Answer, error) {
	return c.goTo(ctx, v, "", view{Search: &optout.Search{Name: v.form.Get("name"), BirthDate: v.form.Get("born"), Number: v.form.Get("number")}})
}

func (c *Console) showPeople(ctx context.Context, v *visit) (*exchange.Answer, error) {
	var page peoplePage
	if v.view.Search == nil {
		waiting, err := c.pairs(ctx, "", indexer.Possible, maxWaiting)
		if page.Health, page.Waiting = c.health(ctx), len(waiting); err != nil {
			page.Waiting = -1
		}
		return c.show(v, http.StatusOK, "people", "Find a person", "people", page)
	}
	hits, more, err := c.People.Find(ctx, *v.view.Search)
	if page.Search, page.Mistake = *v.view.Search, mistake(err); page.Mistake != "" {
		return c.show(v, http.StatusBadRequest, "people", "Find a person", "people", page)
	} else if err != nil {
		return nil, err
	}
	for _, hit := range hits {
		r, err := c.record(ctx, v, hit)
		if err != nil {
			return nil, err
		}
		page.Records = append(page.Records, r)
	}
	page.Searched, page.More = true, more
	return c.show(v, http.StatusOK, "people", "Search results", "people", page)
}

// inFormsWords gives the fields of a Patient the names that they have on the page.
var inFormsWords = strings.NewReplacer(
	"Patient.name.family", "the family name", "Patient.name.given", "the given name", "Patient.gender", "the sex",
	"Patient.name[0].family[0]", "The family name", "Patient.name[0].given[0]", "The given name",
	"Patient.birthDate is", "The date of birth is", "Patient.birthDate", "the date of birth", "The request lacks", "The form lacks",
	"Patient.address[0].line[0]", "The street address", "Patient.address[0].city", "The city", "Patient.address[0].postalCode", "The postal code",
)

func (c *Console) optOutDescribed(ctx context.Context, v *visit) (*exchange.Answer, error) {
	type object = map[string]any
	patient, _ := json.Marshal(object{ // strings always encode
		"name":      object{"given": strings.Fields(v.form.Get("given")), "family": v.form.Get("family")},
		"birthDate": v.form.Get("born"), "gender": v.form.Get("sex"),
		"address": object{"line": v.form.Get("street"), "city": v.form.Get("city"), "postalCode": v.form.Get("postal")},
	})
	key, isNew, err := c.People.OptOutDescribed(ctx, v.Call, patient, nameOf(v.Caller))
	if text := mistake(err); text != "" {
		return c.show(v, http.StatusBadRequest, "people", "Find a person", "people", peoplePage{Described: v.form, DescribedMistake: inFormsWords.Replace(text)})
	} else if err != nil {
		return nil, err
	}
	return c.goTo(ctx, v, "/person", view{Patient: key, Done: optedOut(isNew)})
}
