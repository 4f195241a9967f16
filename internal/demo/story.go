package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/optout"
)

const (
	castSize = 3
	// maxAuditions bounds the search for loaded patients whom an opt-out can name.
	maxAuditions = 50
)

// tell shows a search, an opt-out and the same search again.
func (d *demo) tell(ctx context.Context, loaded bool) error {
	cast, err := d.cast(ctx)
	if err != nil {
		return err
	}
	var ids []string
	for _, patient := range cast {
		ids = append(ids, patient.Get("id").Str)
	}
	search := "/fhir/Patient?_id=" + strings.Join(ids, ",") + "&_revinclude=Encounter:patient"
	leaver := cast[0]
	d.refused = fhir.Key(leaver)

	d.say("A FHIR server with sample patients runs at %s/fhir", d.server.origin)
	d.say("The consent gateway stands in front of it at %s/fhir", d.gateway.origin)
	if loaded && generated(leaver) {
		d.say("None of the loaded patients can be opted out by EID or by name, sex and birth date, so a generated one is.")
	}

	d.say("\n1. A clinician searches for patients and their visits.\n   GET %s\n", search)
	if err := d.show(ctx, search); err != nil {
		return err
	}

	d.say("\n2. %s opts out.\n   POST /optout\n", name(leaver))
	answer, err := d.gateway.want(ctx, http.StatusOK, http.MethodPost, "/optout", identity(leaver))
	if err != nil {
		return err
	}
	consent := answer.Get("entry.0.resource")
	if consent.Get("resourceType").Str != "Consent" {
		return fmt.Errorf("the opt-out was not recorded: %.500s", answer.Raw)
	}
	d.say("     200 OK: the FHIR server now holds a Consent of type %q.", consent.Get("provision.type").Str)

	d.say("\n3. The same search again.\n   GET %s\n", search)
	if err := d.show(ctx, search); err != nil {
		return err
	}

	read := "/fhir/" + fhir.Key(leaver)
	d.say("\n4. The FHIR server still has %s's record, but the gateway does not release it.\n   GET %s\n", name(leaver), read)
	if _, err := d.server.want(ctx, http.StatusOK, http.MethodGet, read, ""); err != nil {
		return err
	}
	refusal, err := d.gateway.want(ctx, http.StatusForbidden, http.MethodGet, read, "")
	if err == nil {
		d.say("     403 Forbidden: %s", cmp.Or(refusal.Get("issue.0.diagnostics").Str, refusal.Get("issue.0.details.text").Str))
	}
	return err
}

// cast picks a few patients whom the gateway releases and an opt-out can name, loaded ones first.
func (d *demo) cast(ctx context.Context) (cast []gjson.Result, err error) {
	patients, err := d.gateway.search(ctx, fmt.Sprint("/fhir/Patient?_count=", generatedPatients+maxAuditions))
	if err != nil {
		return nil, err
	}
	loaded := slices.DeleteFunc(slices.Clone(patients), generated)
	for _, patient := range append(loaded, slices.DeleteFunc(patients, func(p gjson.Result) bool { return !generated(p) })...) {
		_, status, err := d.gateway.do(ctx, http.MethodPost, "/optout/status", identity(patient))
		if err != nil {
			return nil, err
		}
		if status.Get("resourceType").Str == "Parameters" {
			cast = append(cast, patient)
		}
		if len(cast) == castSize {
			break
		}
	}
	if cast == nil {
		return nil, errors.New("the loaded data leaves no patient who can be opted out")
	}
	return cast, nil
}

func generated(patient gjson.Result) bool {
	system := patient.Get("identifier.0.system").Str
	return system == firstSystem || system == secondSystem
}

// identity is the body of an opt-out: the EID if there is one, and else demographics.
func identity(patient gjson.Result) string {
	if eid := patient.Get(`identifier.#(system=="` + optout.DefaultEIDSystem + `")`); eid.Exists() {
		return `{"identifier":[` + eid.Raw + `]}`
	}
	return patient.Get(`{name,gender,birthDate,address,telecom}`).Raw
}

// show prints the patients that a search returns.
func (d *demo) show(ctx context.Context, search string) error {
	resources, err := d.gateway.search(ctx, search)
	visits := map[string]int{}
	for _, r := range resources {
		if ref, ok := fhir.ParseReference(r.Get("subject.reference").Str); ok {
			visits[ref.Key()]++
		}
	}
	for _, r := range resources {
		if r.Get("resourceType").Str == "Patient" {
			d.say("     %-28s born %-10s  visits: %d", name(r), printable(r.Get("birthDate").Str), visits[fhir.Key(r)])
		}
	}
	return err
}

func name(patient gjson.Result) string {
	return printable(cmp.Or(strings.TrimSpace(patient.Get("name.0.given.0").Str+" "+patient.Get("name.0.family").Str), fhir.Key(patient)))
}

// printable keeps a loaded file from sending control codes to the terminal.
func printable(text string) string {
	return strings.Map(func(c rune) rune {
		if !unicode.IsPrint(c) {
			return '?'
		}
		return c
	}, text)
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.out, format+"\n", args...) }

// invite prints commands to try, on a patient whom the story leaves alone.
func (d *demo) invite(o Options, generated [][]byte) {
	d.say(`
Try it yourself, in another terminal:

  GATEWAY=%[1]s
  AUTH="Authorization: Bearer $(curl -s %[2]s/token)"

  # Read a patient
  curl -H "$AUTH" $GATEWAY/fhir/Patient/patient-%[3]d

  # Opt that patient out, by enterprise id
  curl -H "$AUTH" $GATEWAY/optout \
    -H 'SendingOrganization: demo' -H 'Content-Type: application/fhir+json' \
    -d '{"identifier":[{"value":"%[4]d",
      "system":"%[5]s"}]}'

  # The read is now refused, and a search finds nothing
  curl -H "$AUTH" $GATEWAY/fhir/Patient/patient-%[3]d
  curl -H "$AUTH" "$GATEWAY/fhir/Observation?patient=patient-%[3]d"

  # Opt back in
  curl -H "$AUTH" -X DELETE $GATEWAY/optout/%[4]d

  # Have the refusal of step 4 explained
  CONSENTGATE_TOKEN=$(curl -s %[2]s/token) \
    %[6]s explain --gateway $GATEWAY --patient %[7]s --purpose TREAT`,
		d.gateway.origin, d.issuer, storyPatients, 100000+storyPatients, optout.DefaultEIDSystem, shellWord(o.Program), shellWord(d.refused))
	d.say("\nOr open the privacy officer's console, and look these people up:\n\n  %s/console\n%s\n", d.gateway.origin, whoToLookUp(generated))
	if o.PolicyDir != "" {
		d.say("The policies in the folder %s apply. Save a change there, and it takes effect here.", o.PolicyDir)
	} else {
		d.say("To try a rule of your own: %[1]s policy init rules, then %[1]s demo --policy-dir rules", shellWord(o.Program))
	}
	d.say("Serving until %s, or until Ctrl-C. Nothing is saved.", time.Now().Add(o.Serve).Format("15:04"))
}

var plainWord = regexp.MustCompile(`^[\w./-]+$`)

// shellWord quotes text for a POSIX shell, if it needs that.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(printable(text), "'", `'\''`) + "'"
}
