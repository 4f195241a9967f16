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
}

func (e *Exchange) entry(key string, decision *policy.Decision) *audit.Patient {
	l := &e.ledger
	i, known := l.places[key]
	if l.places == nil {
		i = slices.IndexFunc(l.patients, func(p audit.Patient) bool { return p.Key == key })
		known = i >= 0
	}
	if known {
		return &l.patients[i]
	}
	patient := audit.Patient{Key: strings.Clone(key)}
	if decision != nil {
		patient.Consents, patient.Reason, patient.BreakGlass = decision.Consents, decision.Reason, decision.BreakGlass
		patient.SiteReasons = decision.SiteReasons
	}
	if l.patients = append(l.patients, patient); l.places != nil {
		l.places[patient.Key] = len(l.patients) - 1
	} else if len(l.patients) > 8 {
		l.places = map[string]int{}
		for i, p := range l.patients {
			l.places[p.Key] = i
		}
	}
	return &l.patients[len(l.patients)-1]
}

// Note notes that a resource (Type/id) was given to the caller, written, or withheld.
func (e *Exchange) Note(resource string, verdict enforce.Verdict) {
	patients := verdict.Patients
	if len(patients) == 0 {
		patients = []string{""}
	}
	for _, key := range patients {
		var decision *policy.Decision
		if key != "" {
			decision = e.Judge.Decided(key)
		}
		if p := e.entry(key, decision); verdict.Released {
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
		e.entry(patient, decision)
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
			access.Patients[i].Released = nil // it was judged, and never sent
		}
	}
	return e.Recorder(ctx, &access, done)
}
