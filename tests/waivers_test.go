package tests

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestObserveModeReleasesAndSaysSoLoudly(t *testing.T) {
	server := serve(t, sampleServer(t))
	direct(t, server).Put(`{"resourceType":"Patient","id":"observed"}`, denial("observed", "observed", "active"))
	g := startGateway(t, server, "observe")
	g.As("Reader").Get("Patient/observed").Want(200)
	if output, _ := g.command("explain", "--config", "Caddyfile", "--patient", "1"); !strings.Contains(output, "in observe mode") {
		t.Errorf("explain does not say so: %s", output)
	}
	for place, text := range map[string]string{"log": g.Output(), "/readyz": g.As("Reader").Get("/readyz").Want(200).Body} {
		if !strings.Contains(text, "OBSERVE MODE IS ON") {
			t.Errorf("the %s does not warn: %s", place, text)
		}
	}
}

func TestWithoutRedisOrDirectLookUpsOnlyAGatewayThatIsToldToFailsOpen(t *testing.T) {
	server, store := serve(t, sampleServer(t)), testrig.StartRedis(t)
	direct(t, server).Put(denial("out", "patient-1", "active"))
	closed := startGateway(t, server, "redis "+store.URL, "no_direct_lookups")
	open := startGateway(t, server, "redis "+store.URL, "no_direct_lookups", "fail_open_for_treatment", "audit_file audit.ndjson")
	treating := func(g *gateway) *gatewaytest.Client {
		purpose := map[string]any{"purpose_of_use": "http://terminology.hl7.org/CodeSystem/v3-ActReason#TREAT"}
		return g.With(map[string]any{"roles": []string{"Reader"}, "extensions": map[string]any{"ihe_iua": purpose}})
	}
	readsAs(t, open, "Patient/patient-1", 403)
	treating(open).Get("Patient/patient-1").Want(403)

	store.Stop()
	treating(closed).Get("Patient/patient-2").Want(503)
	open.As("Reader").Get("Patient/patient-1").Want(503)
	treating(open).Get("Patient/patient-1").Want(200)
	if trail := must(os.ReadFile(filepath.Join(open.dir, "audit.ndjson")))(t); !strings.Contains(string(trail), `"code":"fail-open"`) {
		t.Errorf("the audit trail does not say so: %s", trail)
	}
}
