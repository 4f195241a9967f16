package console

import (
	"cmp"
	"context"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/explain"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/terms"
)

type personPage struct {
	record
	EIDs          []string
	Records       []record
	InForce, Past []consent
	// Doubtful is the number of possible matches that wait, and Review their page.
	Doubtful int
	Review   string
	Asking   asking
}

// A consent is a Consent in plain language.
type consent struct {
	Key, Title, State, Tone string
	Sentences, Facts        []string
	// called is how a sentence names it.
	called string
}

func (c *Console) showPerson(ctx context.Context, v *visit) (*exchange.Answer, error) {
	key := v.view.Patient
	if key == "" {
		return redirect(home), nil
	}
	v.Audit("console-person", v.Caller, key, nil)
	file, err := c.People.File(ctx, key)
	if err != nil {
		return nil, err
	}
	doubts, err := c.pairs(ctx, key, indexer.Possible, maxWaiting)
	if err != nil {
		return nil, err
	}
	page := personPage{EIDs: file.EIDs, Doubtful: len(doubts)}
	for _, patient := range file.Records {
		r, err := c.record(ctx, v, optout.Hit{Patient: patient})
		if err != nil {
			return nil, err
		}
		page.Records = append(page.Records, r)
	}
	page.record = page.Records[0]
	if page.Review, err = c.link(ctx, v, "/matches", view{Patient: key}); err != nil {
		return nil, err
	}
	name := c.namer(ctx, v)
	for _, filed := range file.Consents {
		v.note(fhir.Key(filed.Consent), key)
		if page.OptedOut = page.OptedOut || filed.OptOut; filed.InForce {
			page.InForce = append(page.InForce, c.consent(filed, name))
		} else {
			page.Past = append(page.Past, c.consent(filed, name))
		}
	}
	if page.Asking, err = c.answer(ctx, v, name); err != nil {
		return nil, err
	}
	if answer := page.Asking.Answer; answer != nil {
		reword(answer.Because, page.InForce)
	}
	return c.show(v, http.StatusOK, "person", "A person", "people", page)
}

func (c *Console) consent(filed optout.Filed, name func(string) string) consent {
	stored := filed.Consent
	shown := consent{Key: fhir.Key(stored), Title: "Consent", State: "In force", Tone: "good", Sentences: explain.Consent(stored, name)}
	_, problem := terms.Extract(stored)
	switch kind := stored.Get("provision.type").Str; {
	case filed.OptOut || fhir.RecordFormat(stored) != "":
		shown.Title = "Opt-out"
	case kind == "deny":
		shown.Title = "Restriction"
	case kind == "permit":
		shown.Title = "Permission"
	}
	switch status := stored.Get("status").Str; {
	case status == "inactive" && shown.Title == "Opt-out":
		shown.State, shown.Tone = "Lifted", ""
	case !filed.InForce:
		shown.State, shown.Tone = "Not in force", ""
	case problem != nil:
		shown.State, shown.Tone = "Not understood", "warn"
	}
	if day := c.day(stored.Get("dateTime").Str); day != "" {
		shown.Facts = append(shown.Facts, "Recorded "+joined(" by ", day, strings.Join(filed.Sender, ", ")))
		shown.called = "The " + strings.Replace(strings.ToLower(shown.Title), "consent", "Consent", 1) + " of " + day
	}
	if !filed.Named {
		shown.Facts = append(shown.Facts, "Given on another of their records")
	}
	return shown
}

// cited is how an explanation begins a sentence about a Consent, or one of its provisions.
var cited = regexp.MustCompile(`^(Consent/[^\s,]+)(, in provision\S*,)?`)

// reword has sentences name Consents as the page does, wherever that tells them apart.
func reword(sentences []string, consents []consent) {
	called, uses := map[string]string{}, map[string]int{}
	for _, one := range consents {
		called[one.Key] = one.called
		uses[one.called]++
	}
	for i, sentence := range sentences {
		if start := cited.FindStringSubmatch(sentence); start != nil {
			name := called[start[1]]
			if name == "" || uses[name] > 1 {
				name = start[1]
			}
			sentences[i] = name + sentence[len(start[0]):]
		}
	}
}

// namer gives the names of the people and organizations that provide care. It
// names nobody else, since a Consent may also point to clinical data.
func (c *Console) namer(ctx context.Context, v *visit) func(reference string) string {
	const maxNames = 50
	names := map[string]string{}
	return func(reference string) string {
		ref, ok := v.Bases.Resolve(reference)
		if _, known := names[reference]; !known && ok && slices.Contains(providerTypes, ref.Type) && len(names) < maxNames {
			names[reference] = ""
			if provider, err := c.Server.Read(ctx, ref.Key()); err == nil { // or the reference itself is shown
				names[reference] = providerName(provider.JSON())
			}
		}
		return names[reference]
	}
}

var providerTypes = []string{"Practitioner", "Organization"}

func providerName(provider gjson.Result) string {
	return cmp.Or(provider.Get("name").Str, joined(" ", provider.Get("name.0.prefix.0").Str, humanName(provider.Get("name.0"))))
}

func isPatient(key string) bool {
	id, ok := strings.CutPrefix(key, "Patient/")
	return ok && fhir.ValidID(id)
}

// patient is the Patient that a form is about.
func (v *visit) patient() (string, error) {
	key := v.form.Get("patient")
	if !isPatient(key) {
		return "", fhir.Invalid("form-invalid", "The form names no patient.")
	}
	return key, nil
}

func optedOut(isNew bool) string {
	if isNew {
		return "The opt-out is recorded."
	}
	return "This person had already opted out, so nothing was changed."
}

func (c *Console) optOut(ctx context.Context, v *visit) (*exchange.Answer, error) {
	key, err := v.patient()
	if err != nil {
		return nil, err
	}
	isNew, err := c.People.OptOut(ctx, v.Call, key, nameOf(v.Caller))
	if err != nil {
		return nil, err
	}
	return c.goTo(ctx, v, "/person", view{Patient: key, Done: optedOut(isNew)})
}

func (c *Console) optIn(ctx context.Context, v *visit) (*exchange.Answer, error) {
	key, err := v.patient()
	if err != nil {
		return nil, err
	}
	lifted, err := c.People.OptIn(ctx, v.Call, key)
	if err != nil {
		return nil, err
	}
	done := "The opt-out is lifted, and stays on file."
	if !lifted {
		done = "This person had no opt-out, so nothing was changed."
	}
	return c.goTo(ctx, v, "/person", view{Patient: key, Done: done})
}
