package token

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/terms"
)

// A holder is who a token will stand for.
type holder struct {
	*caller.Caller
	client  *client
	subject *caller.Caller // nil for a client that acts for no user
	expires time.Time
}

// holderFor gives no more than the client has, and in an exchange no more than the user has.
func (s *Service) holderFor(ctx context.Context, c *client, r request, now time.Time) (*holder, error) {
	h := &holder{Caller: s.asItself(c), client: c, expires: now.Add(s.lifetime)}
	roles, purposes, defaults := slices.DeleteFunc(slices.Clone(c.Roles), forFilter), c.Purposes, c.Purposes[:min(len(c.Purposes), 1)]
	if r.grant == byExchange {
		if err := s.standIn(ctx, h, r.subjectToken); err != nil {
			return nil, err
		}
		roles = slices.DeleteFunc(roles, func(role string) bool { return !h.subject.Has(role) })
		purposes = slices.DeleteFunc(slices.Clone(purposes), func(p string) bool { return !slices.Contains(h.subject.Purposes, p) })
		// Each purpose must be allowed, so to drop one unasked could release more.
		defaults = h.subject.Purposes
	}
	h.Roles, h.Purposes = chosen(r.roles, roles), chosen(r.purposes, defaults)
	switch {
	case len(h.Roles) == 0 || !within(h.Roles, roles):
		return nil, &problem{invalidScope, "A token needs a role, and can hold only those that the client and any subject token have."}
	case !within(h.Purposes, purposes):
		return nil, &problem{invalidScope, "A token can declare only purposes that the client and any subject token have."}
	}
	if s.enforcer.ParticipantFilter {
		h.Roles = append(h.Roles, h.standing()...)
	}
	h.Claims["client_id"], h.Claims["roles"] = c.ID, h.Roles
	if h.subject == nil {
		h.Claims = h.claims(s.issuer)
	}
	return h, nil
}

func forFilter(role string) bool { return slices.Contains(caller.ParticipantRoles(), role) }

// standing are the roles for the participant filter: the user's, if there is one.
// They say who the holder is, so they are not asked for.
func (h *holder) standing() []string {
	roles := h.client.Roles
	if h.subject != nil {
		roles = h.subject.Roles
	}
	return slices.DeleteFunc(caller.ParticipantRoles(), func(role string) bool {
		return !slices.Contains(roles, role) && (role != caller.DataScientist || !slices.Contains(roles, caller.Administrator))
	})
}

func (s *Service) asItself(c *client) *caller.Caller {
	who := &caller.Caller{Subject: c.ID, Issuer: s.issuer, Claims: map[string]any{"client_id": c.ID}}
	if c.Actor != "" {
		who.Actors = []string{c.Actor}
	}
	return who
}

// standIn makes the holder the subject token's user. RFC 8693 has invalid_request for whatever is wrong with that token.
func (s *Service) standIn(ctx context.Context, h *holder, token string) error {
	subject, err := s.callers.Bearer(ctx, token)
	if err != nil {
		if refusal := fhir.AsRefusal(err); refusal.Status < http.StatusInternalServerError {
			return &problem{invalidRequest, "The subject_token was refused. " + refusal.Message}
		}
		return err
	}
	expires, ends := subject.Expires()
	allowed, _ := subject.Claims["may_act"].(map[string]any)
	switch {
	case subject.Grant != nil:
		return &problem{invalidRequest, "The subject_token has the limits of ihe_pcf, which an exchange would shed."}
	case subject.Scopes != nil:
		return &problem{invalidRequest, "The subject_token has SMART scopes, which an exchange would shed."}
	case !ends:
		return &problem{invalidRequest, "The subject_token has no expiry (exp), so a token could outlive it."}
	case subject.Claims["may_act"] != nil && allowed["sub"] != h.client.ID && allowed["client_id"] != h.client.ID:
		return &problem{invalidRequest, "The subject_token's may_act does not name this client."}
	}
	h.subject = subject
	h.Caller = &caller.Caller{Subject: subject.Subject, Issuer: subject.Issuer, Actors: subject.Actors, Claims: maps.Clone(subject.Claims), User: subject.User}
	h.endBy(expires)
	return nil
}

func (h *holder) endBy(t time.Time) {
	if !t.IsZero() && t.Before(h.expires) {
		h.expires = t
	}
}

func chosen(asked, otherwise []string) []string {
	if len(asked) == 0 {
		asked = otherwise
	}
	return slices.Compact(slices.Sorted(slices.Values(asked)))
}

// claims are those of a token that do not depend on the patient or the time.
func (h *holder) claims(issuer string) map[string]any {
	iua := map[string]any{}
	claims := map[string]any{
		"iss": issuer, "sub": h.Subject, "client_id": h.client.ID, "roles": h.Roles, "extensions": map[string]any{"ihe_iua": iua},
	}
	if len(h.Actors) > 0 {
		claims["fhirUser"] = h.Actors[0]
	}
	if h.subject != nil {
		claims[caller.SubjectClaims] = h.subject.Claims
		extensions, _ := h.subject.Claims["extensions"].(map[string]any)
		about, _ := extensions["ihe_iua"].(map[string]any)
		for name, value := range about {
			if strings.HasPrefix(name, "subject_") || name == "home_community_id" || name == "national_provider_identifier" {
				iua[name] = value
			}
		}
	}
	scope := slices.DeleteFunc(slices.Clone(h.Roles), forFilter)
	var purposes []terms.Coding
	for _, purpose := range h.Purposes {
		purposes = append(purposes, terms.NewCoding(purpose))
		scope = append(scope, "purpose_of_use="+strings.TrimPrefix(purpose, terms.ActReason+"|"))
	}
	if claims["scope"] = strings.Join(scope, " "); len(purposes) > 0 {
		iua["purpose_of_use"] = purposes
	}
	return claims
}
