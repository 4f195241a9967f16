package tests

import (
	"strings"
	"testing"
)

func TestBreakGlassIsCountedInCaddysMetrics(t *testing.T) {
	g := startGateway(t, serve(t, sampleServer(t)), "implicit_policy break-glass-only")
	purpose := map[string]string{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "BTG"}
	urgent := g.With(map[string]any{"roles": []string{"Reader"}, "extensions": map[string]any{"ihe_iua": map[string]any{"purpose_of_use": []any{purpose}}}})
	g.As("Reader").Get("Patient/patient-1").Want(403)
	urgent.Get("Patient/patient-1").Want(200)

	metrics := g.metrics()
	if !strings.Contains(metrics, "\nconsentgate_break_glass_total 1\n") {
		t.Error(metrics)
	}
}
