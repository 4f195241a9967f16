package tests

import (
	"strings"
	"testing"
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
