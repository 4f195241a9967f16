package token

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
)

var inactive = map[string]bool{"active": false}

// introspect is ITI-102.
func (s *Service) introspect(ctx context.Context, call exchange.Call) (any, error) {
	f, err := readForm(call.Request.Header, call.Body)
	if err != nil {
		return nil, err
	}
	c, err := s.resourceServer(ctx, call.Request, f)
	switch {
	case err != nil:
		return nil, err
	case len(c.Introspect) == 0:
		return nil, &problem{invalidClient, "The client may not introspect."}
	case f["token"] == "":
		return nil, &problem{invalidRequest, "token is missing."}
	}
	who, claims, err := s.verify(ctx, f["token"])
	if who == nil || who.Grant == nil || s.clients[claims.Get("client_id").Str] == nil || !slices.Contains(c.Introspect, claims.Get("aud").Str) {
		return inactive, err
	}
	if stands, err := s.stands(ctx, who, claims); !stands {
		return inactive, err
	}
	active := map[string]any{"active": true, "token_type": "Bearer"}
	for name, value := range claims.Map() {
		active[name] = json.RawMessage(value.Raw)
	}
	return active, nil
}

func (s *Service) resourceServer(ctx context.Context, r *http.Request, f form) (*client, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return s.authenticate(r, f)
	}
	_, claims, err := s.verify(ctx, strings.TrimSpace(token))
	if err != nil {
		return nil, err
	}
	if c := s.clients[claims.Get("client_id").Str]; c != nil && claims.Get("scope").Str == introspectScope {
		return c, nil
	}
	return nil, &problem{invalidToken, "The bearer token is not a current one with the scope introspect."}
}

// verify returns no caller for a token that is not a current one of this service's.
func (s *Service) verify(ctx context.Context, token string) (*caller.Caller, gjson.Result, error) {
	who, err := s.issued.Bearer(ctx, token)
	if err != nil {
		if fhir.AsRefusal(err).Status < http.StatusInternalServerError {
			err = nil
		}
		return nil, gjson.Result{}, err
	}
	// The Caller's claims may be those of the subject token.
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	return who, gjson.ParseBytes(payload), err
}

// stands reports whether the live Consents still give what a token does, so
// that a revocation reaches other resource servers before the token expires.
func (s *Service) stands(ctx context.Context, who *caller.Caller, claims gjson.Result) (bool, error) {
	patient := who.Grant.Patient(s.bases())
	if patient == "" || claims.Get("aud").Str != s.base && s.enforcer.Policy.JudgesResources() {
		return false, nil
	}
	judge := s.enforcer.For(who, s.bases())
	if participates, err := judge.Participates(ctx, patient); !participates {
		return false, err
	}
	decision, err := judge.Decision(ctx, patient)
	if err != nil {
		return false, err
	}
	limits, _, ok := s.express(decision, patient)
	rules, err := json.Marshal(limits.Residual)
	return ok && (decision.Whole() || string(rules) == claims.Get("extensions.ihe_pcf.residual").Raw), err
}
