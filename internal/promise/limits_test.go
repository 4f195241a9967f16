package promise_test

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/promise"
	"github.com/consentgate/consentgate/internal/sample"
)

var limits = []promise.Limit{promise.PatientScope, promise.TypeScopes, promise.AsPatient, promise.AsPractitioner, promise.AsRelatedPerson, promise.TypeScopes}

// Types that are no patient's are counted by the server, unless a scope hides them.
var impersonalCounts = []string{
	"?_type=Practitioner,Organization,PractitionerRole", "?_type=Practitioner,Organization,PractitionerRole&_summary=count",
	"PractitionerRole?organization.name=Clinic&_summary=count", "PractitionerRole?practitioner.family=Doc0&_summary=count",
}

// askedType is the type that a request is for, if a scope for it is needed.
var askedType = regexp.MustCompile(`^(?:\w+/[\w-]+/)?([A-Z]\w+)(?:\?|$|/[\w-]+(?:$|\?|/_history|/\$meta))`)

func TestWhatScopesAndTheParticipantFilterHideIsAbsent(t *testing.T) {
	for seed := range max(*worlds*2/5, len(limits)) {
		limit := limits[seed%len(limits)]
		t.Run(fmt.Sprint(limit, " seed ", seed), func(t *testing.T) {
			options := sample.Options{
				Paging: sample.Paging(seed % 5), NoIdentifierModifier: true,
				Now: func() time.Time { return time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC) },
			}
			tw := twins{promise.New(uint64(seed), false), sample.New(options), sample.New(options)}
			before := len(slices.DeleteFunc(slices.Clone(tw.Resources), tw.Released))
			if tw.Narrow(limit); len(slices.DeleteFunc(slices.Clone(tw.Resources), tw.Released)) == before {
				t.Skip("the Consents alone hide as much")
			}
			tw.Load(gatewaytest.Direct(t, tw.full), func(*promise.Resource) bool { return true })
			tw.Load(gatewaytest.Direct(t, tw.bare), tw.Released)

			settings := gateway.Settings{Conceal: true, PublicURL: "https://gateway.test"}
			through := func(server http.Handler, c promise.Caller, filter bool) *gatewaytest.Client {
				g := gatewaytest.Start(t, gatewaytest.Options{Handler: server, Settings: settings, Adjust: func(p *gateway.Parts) { p.Enforcer.ParticipantFilter = filter }})
				client := g.With(tw.Claims(c))
				client.Origin, client.Handler = settings.PublicURL, g.Handler
				return client
			}
			limited := through(tw.full, tw.Caller, limit != promise.PatientScope && limit != promise.TypeScopes)
			unlimited := through(tw.bare, tw.Caller.Unlimited(), false)

			for _, template := range slices.Concat(promise.Searches, promise.SampleOnly, impersonalCounts) {
				target := tw.Request(template)
				got := promise.Look(limited, target)
				if asked := askedType.FindStringSubmatch(target); asked != nil && tw.Caller.Hidden(asked[1]) {
					got.Pages[0].Refused(http.StatusForbidden, "scope-missing")
					continue
				}
				if problem := got.Differs(promise.Look(gatewaytest.Direct(t, tw.bare), target), true); problem != "" {
					t.Errorf("%s differs from the server without the hidden resources: %s", target, problem)
				}
				if key := tw.Names(got); key != "" {
					t.Errorf("%s shows %s", target, key)
				}
				// With a type hidden, the gateway counts more for itself, and so gives fewer totals.
				if limit == promise.TypeScopes || slices.Contains(impersonalCounts, template) {
					continue
				}
				if a, b := transcript(got), transcript(promise.Look(unlimited, target)); a != b {
					t.Errorf("%s shows whether hidden resources exist:\n%.1500s\n%.1500s", target, a, b)
				}
			}
		})
	}
}
