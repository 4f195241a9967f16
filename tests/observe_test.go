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
	for place, text := range map[string]string{"log": g.Output(), "/readyz": g.As("Reader").Get("/readyz").Want(200).Body} {
		if !strings.Contains(text, "OBSERVE MODE IS ON") {
			t.Errorf("the %s does not warn: %s", place, text)
		}
	}
}
