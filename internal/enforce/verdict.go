package enforce

import (
	"context"
	"slices"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/residual"
	"github.com/consentgate/consentgate/internal/scan"
)

// subject is a resource under judgement.
type subject struct {
	scan.Resource
	attribute.Owners
	settled [maxFollowed]*Verdict // of a followed resource, by the depth of its follower
}

// verdict answers "why was this withheld?". A resource is released only if it
// is attributed, and all of its patients and all that it follows allow it.
func (j *Judge) verdict(ctx context.Context, s *subject, depth int) (Verdict, error) {
	patients := s.Patients
	for _, key := range s.Maybe {
		if len(j.consents(key)) > 0 {
			patients = append(patients, key)
		}
	}
	for _, key := range patients {
		if reason, err := j.objection(ctx, key, s); reason != "" || err != nil {
			return Verdict{Reason: reason, Patients: patients}, err
		}
	}
	attributed := len(patients) > 0 || s.Impersonal

	if len(s.Follows) > 0 {
		led, err := j.leaders(ctx, s, depth)
		if err != nil {
			return Verdict{}, err
		}
		patients = slices.Concat(patients, led.Patients)
		if !led.Released && led.Reason != ReasonUnattributed {
			return Verdict{Reason: led.Reason, Patients: patients}, nil
		}
		attributed = led.Released && (attributed || len(led.Patients) > 0 && !s.Stranger)
	}
	if s.Unreadable || !attributed && (j.caller.Grant != nil || !slices.Contains(j.ReleaseUnattributed, s.Type())) {
		return Verdict{Reason: ReasonUnattributed, Patients: patients}, nil
	}

	if j.Policy.JudgesResources() && !j.limitsOnly {
		c, err := j.Caller(ctx)
		if err != nil {
			return Verdict{}, err
		}
		if reasons, err := j.Policy.Withhold(ctx, c, s.Bytes()); err != nil || len(reasons) > 0 {
			return Verdict{Reason: reasonSite, Patients: patients}, err
		}
	}
	return Verdict{Released: true, Patients: patients}, nil
}

// objection is why one patient's decision withholds a resource, or "".
func (j *Judge) objection(ctx context.Context, key string, s *subject) (string, error) {
	if beyond, err := j.beyondToken(ctx, key, s); beyond || err != nil {
		return reasonToken, err
	}
	if j.ParticipantFilter && !onlyLinked(s.Resource, key) {
		if participates, err := j.Participates(ctx, key); !participates {
			return ReasonParticipant, err
		}
	}
	if j.limitsOnly {
		return "", nil
	}
	decision, err := j.decision(ctx, key)
	if err != nil {
		return "", err
	}
	if allowed, err := j.allows(ctx, decision, s); allowed || err != nil {
		return "", err
	}
	if decision.Effect == policy.Permit {
		return j.limitReason(ctx, decision, s)
	}
	return decision.Reason, nil
}

// allows applies a decision to one resource.
func (j *Judge) allows(ctx context.Context, decision *policy.Decision, s *subject) (bool, error) {
	if decision.Whole() || decision.Nothing() {
		return decision.Whole(), nil
	}
	judged := []scan.Resource{s.Resource}
	switch kind := s.Type(); {
	case kind == "OperationOutcome":
		return false, nil // its text could quote the part that is withheld
	case kind == "Binary":
		// Its dates, codes and labels are in the documents that point to it.
		documents, err := j.pointingTo(ctx, s.Resource)
		if err != nil {
			return false, err
		}
		if (len(documents) > 0 || len(s.Patients) == 0) && !labelled(s.Resource) {
			judged = nil
		}
		judged = append(judged, documents...)
	case kind == "Provenance" && len(s.Patients) == 0 && !labelled(s.Resource):
		judged = nil
	case attribute.Container(kind):
		for part := range s.Inner {
			if !part.Contained() && attribute.Personal(part.Type()) {
				judged = append(judged, part)
			}
		}
	}
	// What is judged through others is still held to the rules that name it or its type.
	if len(judged) == 0 || judged[0] != s.Resource {
		naming := slices.DeleteFunc(slices.Clone(decision.Residual), func(rule residual.Rule) bool { return len(rule.Data)+len(rule.Class) == 0 })
		if released, err := j.Policy.Releases(ctx, &policy.Decision{Effect: policy.Permit, Residual: naming}, s.Resource, source{j}); !released || err != nil {
			return false, err
		}
	}
	for _, r := range judged {
		if released, err := j.Policy.Releases(ctx, decision, r, source{j}); !released || err != nil {
			return false, err
		}
	}
	return true, nil
}

func labelled(r scan.Resource) bool { return r.JSON().Get("meta.security.0").Exists() }

// leaders is the joint verdict on what a resource follows.
func (j *Judge) leaders(ctx context.Context, s *subject, depth int) (Verdict, error) {
	if depth == maxFollowed { // cycles end here too
		return Verdict{Reason: ReasonUnattributed}, nil
	}
	joint := Verdict{Released: true}
	for _, followed := range s.Follows {
		leaders, fetched := j.followed[followed.Reference]
		if !fetched || len(leaders) == 0 && followed.Required {
			joint.Released, joint.Reason = false, ReasonUnattributed
		}
		for _, leader := range leaders {
			if leader.settled[depth] == nil {
				verdict, err := j.verdict(ctx, leader, depth+1)
				if err != nil {
					return verdict, err
				}
				leader.settled[depth] = &verdict
			}
			verdict := *leader.settled[depth]
			if !verdict.Released && verdict.Reason != ReasonUnattributed {
				return verdict, nil
			}
			if joint.Patients = append(joint.Patients, verdict.Patients...); !verdict.Released && followed.Required {
				joint.Released, joint.Reason = false, ReasonUnattributed
			}
		}
	}
	slices.Sort(joint.Patients)
	joint.Patients = slices.Compact(joint.Patients)
	// It is those patients' data too, with codes and dates of its own.
	for _, key := range joint.Patients {
		if reason, err := j.objection(ctx, key, s); reason != "" || err != nil {
			return Verdict{Reason: reason, Patients: joint.Patients}, err
		}
	}
	return joint, nil
}
