package token

import (
	"testing"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
)

func TestAnExchangeShedsNeitherScopesNorTheParticipantFilter(t *testing.T) {
	config := settings(keyFile(t))
	config.Clients[0].Roles = []string{"Reader", "DataScientist"}
	s := start(t, config, gatewaytest.Options{Adjust: func(p *gateway.Parts) { p.Enforcer.ParticipantFilter = true }})
	s.consent(normalOnly)
	subject := func(patient, scope string) string {
		claims := user("Reader Patient", patient, "TREAT")
		claims["scope"] = scope
		return s.With(claims).Token
	}
	expect(t, s.sees(issued(s.trade(subject("Patient/ann", "openid")))), "normal")
	expect(t, outcome(s.trade(subject("Patient/bob", "openid"))), "400 invalid_request")
	expect(t, outcome(s.trade(subject("Patient/ann", "patient/Patient.rs"))), "400 invalid_request")
	expect(t, s.sees(issued(s.ask("scope", "Reader"))), "normal")
}
