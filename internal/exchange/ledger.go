package exchange

import (
	"cmp"
	"context"
	"slices"
	"unsafe"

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
	last     int            // the place of the patient before, who is often the next too
	texts    []byte         // only appended to, since strings point into it
	lists    []string       // room for the patients' lists, and how much each gets
	each     int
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
		l.room(len(key))
		l.texts = append(l.texts, key...)
		i, key = len(l.patients), l.kept(len(key))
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

// room makes space for a text that lies in a buffer that is used again. Many share one allocation.
func (l *ledger) room(size int) {
	if cap(l.texts)-len(l.texts) < size {
		l.texts = make([]byte, 0, max(size, min(max(2*cap(l.texts), 64*cap(l.patients)), 16<<10)))
	}
}

// kept is the text that was last appended.
func (l *ledger) kept(size int) string {
	return unsafe.String(unsafe.SliceData(l.texts[len(l.texts)-size:]), size)
}

func decided(p *audit.Patient, decision *policy.Decision) {
	if decision != nil {
		p.Consents, p.Reason, p.SiteReasons, p.BreakGlass = decision.Consents, decision.Reason, decision.SiteReasons, decision.BreakGlass
	}
}

// NoteResource is Note for a resource that is at hand.
func (e *Exchange) NoteResource(r scan.Resource, verdict enforce.Verdict) {
	l := &e.ledger
	if l.patients == nil {
		resources, keys := e.Judge.Tally()
		resources, keys = min(resources, 1000), min(keys, 1000)
		l.patients, l.lists, l.each = make([]audit.Patient, 0, keys), make([]string, resources), max(resources/max(keys, 1), 1)
	}
	kind, id := r.Type(), r.ID()
	size := len(kind) + 1 + len(id)
	l.room(size)
	l.texts = append(append(append(l.texts, kind...), '/'), id...)
	e.Note(l.kept(size), verdict)
}

// add appends to a patient's list.
func (l *ledger) add(list []string, resource string) []string {
	if list == nil && len(l.lists) >= l.each {
		list, l.lists = l.lists[:0:l.each], l.lists[l.each:]
	}
	return append(list, resource)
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
		if verdict.Released {
			p.Released = e.ledger.add(p.Released, resource)
		} else {
			p.Withheld, p.Reason = e.ledger.add(p.Withheld, resource), verdict.Reason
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
