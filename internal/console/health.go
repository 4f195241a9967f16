package console

import (
	"context"
	"net/http"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

const maxUnclear = 50

type health struct {
	Tone, Headline, Summary string
	Index                   indexer.Health
	Cause                   string
	// Unclear is the number of Consents that are not understood, or -1 if it is not known.
	Unclear    int
	unclearIDs []string
}

type healthPage struct {
	*health
	Age, Checked, Revision string
	Backlog                int
	Consents               []unclear
	// Unread is why the Consents that are not understood cannot be shown.
	Unread string
}

type unclear struct {
	Key, Problem string
	Person       record
}

// health never fails: it is what an officer looks at when other pages do.
func (c *Console) health(ctx context.Context) *health {
	h := &health{Index: c.Index.Health(ctx), Tone: "good", Headline: "The gateway is healthy", Summary: "Opt-outs and Consents are enforced."}
	switch {
	case h.Index.Mode == indexer.Unable:
		h.Tone, h.Headline, h.Summary = "bad", "The gateway cannot decide", "It cannot tell what the Consents say. If this lasts, tell whoever runs it."
	case c.Observe:
		h.Tone, h.Headline, h.Summary = "bad", "The gateway is only observing", "It records what it would withhold, and withholds nothing."
	case h.Index.Mode == indexer.Direct:
		h.Tone, h.Headline, h.Summary = "warn", "The gateway is working, but slowly", "Consents are enforced, by asking the FHIR server each time."
	}
	if h.Index.Problem != nil {
		h.Cause = fhir.AsRefusal(h.Index.Problem).Message
	}
	var err error
	if h.unclearIDs, h.Unclear, err = c.Index.NotUnderstood(ctx, maxUnclear); err != nil {
		h.Unclear = -1
	}
	return h
}

func (c *Console) showHealth(ctx context.Context, v *visit) (*exchange.Answer, error) {
	page := healthPage{
		health: c.health(ctx), Checked: time.Now().In(c.Zone).Format("15:04:05 MST"), Revision: c.Policy.Revision(), Backlog: int(c.Backlog()),
	}
	if page.Age = "A moment"; page.Index.Age >= time.Second {
		page.Age = count(int(page.Index.Age.Seconds()), "second", "seconds")
	}
	var err error
	if page.Consents, err = c.unclear(ctx, v, page.unclearIDs); err != nil {
		page.Unread = fhir.AsRefusal(err).Message
	}
	return c.show(v, http.StatusOK, "health", "Health", "health", page)
}

func (c *Console) unclear(ctx context.Context, v *visit, ids []string) (all []unclear, err error) {
	stored := map[string]gjson.Result{}
	err = c.Server.ReadAll(ctx, "Consent", ids, func(r scan.Resource) error {
		stored[r.ID()] = r.JSON()
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		_, problem := terms.Extract(stored[id])
		if !stored[id].Exists() || problem == nil {
			continue // it has just been deleted or corrected
		}
		one := unclear{Key: "Consent/" + id, Problem: fhir.AsRefusal(problem).Message}
		subject, _ := indexer.Subject(stored[id], v.Bases)
		if len(subject) == 0 {
			continue // it has just lost its patient, and with that its effect
		}
		patient, err := c.patientWith(ctx, subject)
		if err != nil {
			return nil, err
		}
		if patient.Exists() {
			if one.Person, err = c.record(ctx, v, optout.Hit{Patient: patient}); err != nil {
				return nil, err
			}
			subject[0] = one.Person.Key
		}
		v.note(one.Key, subject[0])
		all = append(all, one)
	}
	return all, nil
}

// patientWith is a Patient whom a Consent names, if there is one on the server.
func (c *Console) patientWith(ctx context.Context, subject []string) (gjson.Result, error) {
	read, keys := c.Index.Covered, subject
	for _, key := range subject {
		if isPatient(key) {
			read, keys = c.Index.Patients, []string{key}
		}
	}
	patients, err := read(ctx, keys)
	if err != nil || len(patients) == 0 {
		return gjson.Result{}, err
	}
	return patients[0], nil
}
