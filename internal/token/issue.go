package token

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/policy"
)

type response struct {
	AccessToken string `json:"access_token"`
	TokenType   string `json:"token_type"`
	IssuedType  string `json:"issued_token_type,omitempty"`
	ExpiresIn   int64  `json:"expires_in"`
	Scope       string `json:"scope"`
	// Narrowed is true if the token may release less than the Consents allow.
	Narrowed bool `json:"narrowed,omitempty"`

	id string // the token's jti
}

// An attempt is what is known so far of a request for a token, for the audit.
type attempt struct {
	caller   *caller.Caller
	patient  string
	decision *policy.Decision
	revision string // of the policy that decided
}

// token is ITI-71.
func (s *Service) token(ctx context.Context, call exchange.Call) (any, error) {
	var a attempt
	res, err := s.issue(ctx, call, &a)
	if err == nil {
		call.Access.TokenID = res.id
	} else if p, ok := errors.AsType[*problem](err); ok {
		call.Access.Reason = p.Code
	} else {
		call.Access.Reason = fhir.AsRefusal(err).Reason
	}
	if err != nil && (a.decision == nil || !a.decision.Nothing()) {
		a.decision = &policy.Decision{Effect: policy.Deny, Reason: call.Access.Reason, Consents: cmp.Or(a.decision, &policy.Decision{}).Consents}
	}
	call.Access.Revision = cmp.Or(a.revision, call.Access.Revision)
	call.Audit(audit.Token, a.caller, a.patient, a.decision)
	return res, err
}

func (s *Service) issue(ctx context.Context, call exchange.Call, a *attempt) (*response, error) {
	f, err := readForm(call.Request.Header, call.Body)
	if err != nil {
		return nil, err
	}
	c, err := s.authenticate(call.Request, f)
	if err != nil {
		return nil, err
	}
	a.caller = s.asItself(c)
	r, err := readRequest(f)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	switch r.audience = cmp.Or(r.audience, s.base); {
	case r.introspect:
		return s.forIntrospection(ctx, c, r, now)
	case !slices.Contains(c.Grants, r.grant):
		return nil, &problem{unauthorizedClient, "The client may not use this grant_type."}
	case r.audience != s.base && !slices.Contains(c.Audiences, r.audience):
		return nil, &problem{invalidTarget, "The client may not have tokens for this resource server."}
	}
	h, err := s.holderFor(ctx, c, r, now)
	if err != nil {
		return nil, err
	}
	a.caller = h.Caller
	return s.forPatient(ctx, h, r, a, now)
}

func (s *Service) forPatient(ctx context.Context, h *holder, r request, a *attempt, now time.Time) (*response, error) {
	refuse := func(why string) error {
		if r.grant == byExchange {
			return &problem{invalidRequest, why}
		}
		return &problem{invalidGrant, why}
	}
	// Whether the patient exists, and which Consent withholds, is the patient's business.
	withheld := refuse("No data of this patient can be released to this caller for this purpose.")
	var err error
	if a.patient, err = s.findPatient(ctx, r.patient); err != nil {
		return nil, err
	} else if a.patient == "" {
		return nil, withheld
	}
	judge := s.enforcer.For(h.Caller, s.bases())
	a.revision = judge.Policy.Revision()
	if participates, err := judge.Participates(ctx, a.patient); !participates {
		return nil, cmp.Or(err, withheld)
	}
	if a.decision, err = judge.Decision(ctx, a.patient); err != nil {
		return nil, err
	}
	limits, exact, ok := s.express(a.decision, a.patient)
	if !ok {
		return nil, withheld
	}
	// No residual can say what a site's Rego does, so only this gateway, which runs it, may be the audience.
	if r.audience != s.base && judge.Policy.JudgesResources() {
		return nil, &problem{invalidTarget, "The site has rules that only this gateway can apply, so it issues no tokens for other resource servers."}
	}
	h.endBy(a.decision.Until)
	claims := h.claims(s.issuer)
	claims["aud"] = r.audience
	claims["extensions"].(map[string]any)["ihe_pcf"] = limits
	res, err := s.sign(ctx, claims, now, h.expires)
	if err != nil {
		return nil, err
	}
	if len(res.AccessToken) > maxTokenSize {
		return nil, refuse("The token would be larger than 64 KiB.")
	}
	if res.Narrowed = !exact; r.grant == byExchange {
		res.IssuedType = accessTokenType
	}
	return res, nil
}

// forIntrospection issues the bearer token that ITI-102 has a resource server identify itself with.
func (s *Service) forIntrospection(ctx context.Context, c *client, r request, now time.Time) (*response, error) {
	if len(c.Introspect) == 0 || r.grant != byCredentials || r.patient != "" || len(r.roles)+len(r.purposes) > 0 {
		return nil, &problem{invalidScope, "The scope introspect stands alone, and is for a client that may introspect, by client credentials."}
	}
	claims := map[string]any{"iss": s.issuer, "sub": c.ID, "client_id": c.ID, "aud": s.issuer + introspectPath, "scope": introspectScope}
	return s.sign(ctx, claims, now, now.Add(s.lifetime))
}

func (s *Service) sign(ctx context.Context, claims map[string]any, now, expires time.Time) (*response, error) {
	seconds := expires.Unix() - now.Unix()
	if seconds <= 0 {
		return nil, fhir.Unavailable("token-too-short", "The token would expire within a second, as a Consent's period or the subject token does.")
	}
	id := rand.Text()
	claims["jti"], claims["iat"], claims["exp"] = id, now.Unix(), expires.Unix()
	payload, err := json.Marshal(claims)
	if err != nil {
		return nil, err
	}
	key, err := s.keys.signing(ctx)
	if err != nil {
		return nil, err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key.JSONWebKey}, new(jose.SignerOptions).WithType("JWT"))
	if err != nil {
		return nil, err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return nil, err
	}
	token, err := signed.CompactSerialize()
	return &response{AccessToken: token, TokenType: "Bearer", ExpiresIn: seconds, Scope: claims["scope"].(string), id: id}, err
}
