package enforce

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/smart"
)

// ReasonScope withholds what the token's SMART scopes do not cover.
const ReasonScope = "scope"

// Serve tells the Judge which interaction its verdicts are for, since a scope may
// allow reading and not searching. Until then, a resource needs both.
func (j *Judge) Serve(r *interaction.Request) { j.serving = r }

// permission is what a resource needs to be released. A write reads only to run
// its condition, which is a search.
func (j *Judge) permission() smart.Permission {
	if j.serving == nil {
		return smart.Reading
	}
	return cmp.Or(smart.Needs(j.serving)&smart.Reading, smart.Search)
}

// InScope reports whether the caller's scopes give a permission on a resource
// whose patients, as a Verdict lists them, are these.
func (j *Judge) InScope(ctx context.Context, r scan.Resource, patients []string, p smart.Permission) (bool, error) {
	if j.caller.Scopes == nil {
		return true, nil
	}
	if reach := j.reach(r, p); reach != smart.OnePatient {
		return reach == smart.Everyone, nil
	}
	if own, err := j.ScopePatient(ctx); own == "" {
		return false, err
	}
	if len(patients) == 0 {
		return attribute.Of(r, j.bases).Impersonal, nil
	}
	for _, key := range patients {
		if onlyLinked(r, key) {
			continue
		}
		if own, err := j.IsScopePatient(ctx, key); !own {
			return false, err
		}
	}
	return true, nil
}

// onlyLinked reports whether a Patient merely points at the record with this key.
// Its link to a duplicate must not keep patients from their own record.
func onlyLinked(r scan.Resource, key string) bool {
	if r.Type() != "Patient" || r.ID() == "" || key == r.Key() {
		return false
	}
	for range r.Inner {
		return false // it could hold the other's data
	}
	return true
}

func (j *Judge) reach(r scan.Resource, p smart.Permission) smart.Reach {
	scopes, kind := j.caller.Scopes, r.Type()
	switch {
	case kind == "OperationOutcome":
		return max(scopes.Widest("", smart.Reading|smart.Writing), smart.OnePatient)
	case !attribute.Container(kind) || j.serving == nil || j.serving.Kind != interaction.Operation || j.permission() != smart.Read:
		return scopes.Reach(kind, p)
	}
	// An operation's result, unlike a stored Bundle, is only a wrapper.
	reach := scopes.Reach(j.serving.Type, p)
	if j.serving.Type == "" {
		reach = smart.Everyone
	}
	for part := range r.Inner {
		if !part.Contained() && !attribute.Container(part.Type()) {
			reach = min(reach, j.reach(part, p))
		}
	}
	return reach
}

// ScopePatient is the Patient/id that patient/ scopes are for: the token's launch
// context, or else the one Patient who the caller is. It is "" if there is none.
func (j *Judge) ScopePatient(ctx context.Context) (string, error) {
	if text := j.caller.Scopes.Patient; fhir.ValidID(text) {
		return "Patient/" + text, nil
	} else if ref, ok := j.bases.Resolve(text); ok && ref.Type == "Patient" {
		return ref.Key(), nil
	} else if text != "" {
		return "", nil
	}
	c, err := j.Caller(ctx)
	if err != nil {
		return "", err
	}
	patients := slices.DeleteFunc(slices.Clone(c.Actors), func(actor string) bool {
		id, ok := strings.CutPrefix(actor, "Patient/")
		return !ok || !fhir.ValidID(id)
	})
	if len(patients) != 1 {
		return "", nil
	}
	return patients[0], nil
}

// IsScopePatient reports whether a key names the ScopePatient.
func (j *Judge) IsScopePatient(ctx context.Context, key string) (bool, error) {
	patient, err := j.ScopePatient(ctx)
	if err != nil {
		return false, err
	}
	return j.samePatient(ctx, patient, key)
}

// beyondScopes reports whether the search being served can release nothing of a patient's.
func (j *Judge) beyondScopes(ctx context.Context, key string) (bool, error) {
	if j.caller.Scopes == nil || j.serving == nil || j.caller.Scopes.Widest(j.serving.Type, j.permission()) == smart.Everyone {
		return false, nil
	}
	own, err := j.IsScopePatient(ctx, key)
	return !own, err
}

// Whose lists the patients whose data a resource is, whatever their Consents say.
// It lists none if some cannot be told.
func (j *Judge) Whose(ctx context.Context, r scan.Resource) ([]string, error) {
	level := []*subject{{Resource: r, Owners: attribute.Of(r, j.bases)}}
	if err := j.prepare(ctx, level); err != nil {
		return nil, err
	}
	var patients []string
	seen := map[string]bool{}
	for depth := 0; len(level) > 0; depth++ {
		var next []*subject
		for _, s := range level {
			if s.Stranger || s.Unreadable || depth > maxFollowed {
				return nil, nil
			}
			patients = append(patients, s.Patients...)
			for _, key := range s.Maybe {
				if !strings.Contains(key, "|") || len(j.consents(key)) > 0 {
					patients = append(patients, key)
				}
			}
			for _, followed := range s.Follows {
				if len(j.followed[followed.Reference]) == 0 && followed.Required {
					return nil, nil
				}
				if !seen[followed.Reference] {
					seen[followed.Reference], next = true, append(next, j.followed[followed.Reference]...)
				}
			}
		}
		level = next
	}
	return patients, nil
}
