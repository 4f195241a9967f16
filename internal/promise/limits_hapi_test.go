package promise_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/actors"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/manage"
	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/upstream"
)

func TestALinkedPractitionerSeesTheirOwnPatientsOnHAPI(t *testing.T) {
	base := testrig.HAPI(t)
	(&gatewaytest.Client{T: t, Origin: strings.TrimSuffix(base, "/fhir")}).Put(
		`{"resourceType":"Practitioner","id":"tie-doc"}`, `{"resourceType":"Practitioner","id":"tie-none"}`,
		`{"resourceType":"PractitionerRole","id":"tie-role","practitioner":{"reference":"Practitioner/tie-doc"}}`,
		`{"resourceType":"Patient","id":"tie-a","generalPractitioner":[{"reference":"Practitioner/tie-doc"}]}`,
		`{"resourceType":"Patient","id":"tie-b"}`, `{"resourceType":"Patient","id":"tie-c"}`,
		`{"resourceType":"Encounter","id":"tie-e","status":"finished","class":{"code":"AMB"},"subject":{"reference":"Patient/tie-b"},
			"participant":[{"individual":{"reference":"PractitionerRole/tie-role"}}]}`)
	g := gatewaytest.Start(t, gatewaytest.Options{
		Upstream: upstream.Options{Base: base},
		Adjust: func(p *gateway.Parts) {
			p.Enforcer.ParticipantFilter, p.Enforcer.Actors = true, actors.New(p.Server, 0)
		},
		Routes: func(p gateway.Parts) []exchange.Route { return manage.Service{Callers: p.Callers}.Routes() },
	})
	doc := g.With(map[string]any{"sub": "doc", "roles": []string{"Reader", "Practitioner"}})
	for _, step := range [][2]string{
		{"link/Practitioner/tie-none", "[]"}, {"link/Practitioner/tie-doc", "[Patient/tie-a Patient/tie-b]"}, {"unlink/Practitioner/tie-doc", "[]"},
	} {
		g.As("Administrator").Get("/manage/" + step[0] + "/doc").Want(200)
		if got := fmt.Sprint(doc.All("Patient?_id=tie-a,tie-b,tie-c&_sort=_id")); got != step[1] {
			t.Errorf("after %s the user sees %s, want %s", step[0], got, step[1])
		}
	}
}
