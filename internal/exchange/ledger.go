package exchange

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/scan"
)

// Recorder puts an Access on record. If it fails, nothing may be released. With
// done, the Access tells of a change that cannot be taken back, and must not be lost.
type Recorder func(ctx context.Context, access *audit.Access, done bool) error

// ledger is what the interaction under way has to put on record.
type ledger struct {
	kind     string
	caller   *caller.Caller
	patients []audit.Patient
	places   map[string]int // in patients, once there are many
	kept     *strings.Builder
	last     int // the place of the patient before, who is often the next too
}

// entry returns a patient's entry, and whether it is new.
func (e *Exchange) entry(key string) (*audit.Patient, bool) {
	l := &e.ledger
	if l.last < len(l.patients) && l.patients[l.last].Key == key {
		return &l.patients[l.last], false
	}
	i, known := l.places[key]
	if l.places == nil {
		i = slices.IndexFunc(l.patients, func(p audit.Patient) bool { return p.Key == key })
		known = i >= 0
	}
	if !known {
		i, key = len(l.patients), e.keep(key)
		if l.patients = append(l.patients, audit.Patient{Key: key}); l.places != nil {
			l.places[key] = i
		} else if i == 16 {
			l.places = make(map[string]int, cap(l.patients))
			for i := range l.patients {
				l.places[l.patients[i].Key] = i
			}
		}
	}
	l.last = i
	return &l.patients[i], !known
}

// keep joins and copies texts, which may lie in a buffer that is used again.
// Many share one allocation.
func (e *Exchange) keep(parts ...string) string {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	kept := e.ledger.kept
	if kept == nil || kept.Cap()-kept.Len() < size {
		kept = new(strings.Builder)
		kept.Grow(max(size, min(256*len(e.ledger.patients), 16<<10), 64))
		e.ledger.kept = kept
	}
	for _, part := range parts {
		kept.WriteString(part)
	}
	return kept.String()[kept.Len()-size:]
}

func decided(p *audit.Patient, decision *policy.Decision) {
	if decision != nil {
		p.Consents, p.Reason, p.SiteReasons, p.BreakGlass = decision.Consents, decision.Reason, decision.SiteReasons, decision.BreakGlass
	}
}

// NoteResource is Note for a resource that is at hand.
func (e *Exchange) NoteResource(r scan.Resource, verdict enforce.Verdict) {
	if e.ledger.patients == nil {
		e.ledger.patients = make([]audit.Patient, 0, min(e.Judge.LookedUp(), 1000))
	}
	e.Note(e.keep(r.Type(), "/", r.ID()), verdict)
}

// Note notes that a resource (Type/id) was given to the caller, written, or withheld.
func (e *Exchange) Note(resource string, verdict enforce.Verdict) {
	patients := verdict.Patients
	if len(patients) == 0 {
		patients = []string{""}
	}
	for _, key := range patients {
		p, isNew := e.entry(key)
		if isNew && key != "" {
			decided(p, e.Judge.Decided(key))
		}
		if verdict.Released && verdict.Waiver != "" {
			p.Waived, p.Waiver, p.Reason = append(p.Waived, resource), verdict.Waiver, verdict.Reason
		}
		if len(p.Released) == 1 && verdict.Released {
			p.Released = slices.Grow(p.Released, 7) // where there are two, there are mostly more
		}
		if verdict.Released {
			p.Released = append(p.Released, resource)
		} else {
			p.Withheld, p.Reason = append(p.Withheld, resource), verdict.Reason
		}
	}
}

// Audit says what a Route has done, for whom, and about which patient. The
// patient's key and the decision may be empty.
func (e *Exchange) Audit(kind string, c *caller.Caller, patient string, decision *policy.Decision) {
	if e.ledger.kind, e.ledger.caller = kind, c; patient != "" {
		if p, isNew := e.entry(patient); isNew {
			decided(p, decision)
		}
	}
}

// Noted reports whether a Route has called Audit.
func (e *Exchange) Noted() bool { return e.ledger.kind != "" }

// Record puts what has been noted on record, as the outcome of r, and starts a
// new ledger. Without an r it is the outcome of the HTTP request as such.
func (e *Exchange) Record(ctx context.Context, r *interaction.Request, answer *Answer, failure error) error {
	l := e.ledger
	e.ledger = ledger{}
	access := e.Access
	access.Kind, access.Caller, access.Patients = cmp.Or(l.kind, access.Kind), cmp.Or(l.caller, e.Caller), l.patients
	done := l.kind != ""
	if r != nil {
		access.Kind, access.Request, done = string(r.Kind), r.Method+" "+fhir.WithQuery(e.Public+"/"+r.Path, r.Query), r.Writes()
	}
	if failure == nil {
		access.Status = answer.Status
	} else if access.Status, access.Reason = Status(failure), "upstream-error"; access.Status == 0 {
		refusal := fhir.AsRefusal(failure)
		access.Status, access.Reason = refusal.Status, refusal.Reason
	}
	done = done && access.Status/100 != 4
	if failure != nil && !done {
		for i := range access.Patients {
			access.Patients[i].Released, access.Patients[i].Waived = nil, nil // it was judged, and never sent
		}
	}
	return e.Recorder(ctx, &access, done)
}
