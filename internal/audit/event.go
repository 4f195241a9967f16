package audit

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// encoder turns an Access into AuditEvents, one on each line.
type encoder struct {
	out text
	parties
	access  *Access
	pattern pattern
	restful bool
	// These are the same in every event.
	now, requestID, lastDetails text
	request                     []byte // scratch space
	// masked says that an event left out part of the request, and whole that
	// one holds all of it.
	masked, whole bool
	// commonQuery is the request as every patient's event shows it, in base64,
	// unless what is masked is personal: it depends on the patient.
	commonQuery text
	personal    bool
}

var encoders = sync.Pool{New: func() any { return new(encoder) }}

func (e *encoder) release() {
	if e.access = nil; cap(e.out) <= 4<<20 {
		encoders.Put(e)
	}
}

// encode returns lines that are valid until the encoder is released.
func (e *encoder) encode(a *Access, now time.Time) []byte {
	e.out, e.access, e.masked, e.whole = e.out[:0], a, false, false
	e.commonQuery, e.personal = nil, false
	e.pattern, e.restful = patternOf(a.Kind)
	e.now = now.UTC().Truncate(time.Microsecond).AppendFormat(e.now[:0], time.RFC3339Nano)
	e.describe(a)
	e.requestID, e.lastDetails = e.requestID[:0], e.lastDetails[:0]
	e.requestID.requestID(a.RequestID)
	e.lastDetails.detail("policy-revision", a.Revision)
	e.lastDetails.wrap(`{"type":"status","valueString":"`, strconv.Itoa(a.Status), `"}]}`)
	// Growing step by step would leave several times a large page's events as garbage.
	size := 0
	for i := range a.Patients {
		size += 2600 + 80*(len(a.Patients[i].Released)+len(a.Patients[i].Withheld))
	}
	e.out = slices.Grow(e.out, size)
	for i := range a.Patients {
		e.events(&a.Patients[i])
	}
	if len(a.Patients) == 0 || e.masked && !e.whole {
		e.events(&Patient{})
	}
	return e.out
}

// events writes what happened to one patient's data, and what was refused.
func (e *encoder) events(p *Patient) {
	status, withheld := e.access.Status, len(p.Withheld) > 0
	switch {
	case status == http.StatusUnauthorized || status == http.StatusForbidden:
		e.decision(p, false)
	case e.access.Kind == Token:
		e.decision(p, e.succeeded())
	default:
		// A write has taken place even if its echo was withheld.
		if !withheld || len(p.Released) > 0 || e.pattern.writes() && e.succeeded() {
			e.activity(p)
		}
		if withheld {
			e.decision(p, false)
		}
	}
}

func (e *encoder) succeeded() bool { return e.access.Status < http.StatusBadRequest }

// activity writes a read, a search or a write, after BALP's RESTful patterns.
func (e *encoder) activity(p *Patient) {
	t, a, pattern := &e.out, e.access, &e.pattern
	resources := p.Released
	if len(resources) == 0 && pattern.writes() {
		resources = p.Withheld
	}
	// What an opt-out writes is its Consent.
	ofConsent := len(resources) == 0 && len(p.Consents) > 0 && (a.Kind == OptOut || a.Kind == OptIn)
	hasData := !pattern.query && (len(resources) > 0 || ofConsent)
	profile := ""
	if e.succeeded() && p.Key != "" && (hasData || pattern.query) {
		profile = pattern.profile
	}
	e.begin(pattern, profile)

	const subtypes = `,"subtype":[`
	t.raw(subtypes)
	if pattern.subtype != "" {
		t.raw(pattern.subtype)
		t.raw(`,`)
	}
	if e.restful {
		t.wrap(interaction, a.Kind, `"},`)
	} else if isCode(a.Kind) {
		t.wrap(ownCodes, a.Kind, `"},`)
	}
	if p.BreakGlass {
		t.raw(ownCodes + `break-glass"},`)
	}
	if len(p.Waived) > 0 {
		t.wrap(ownCodes, p.Waiver, `"},`)
	}
	t.end(subtypes, `]`)
	if e.succeeded() {
		e.outcome(true, "", p.BreakGlass)
	} else {
		e.outcome(false, cmp.Or(a.Reason, p.Reason, http.StatusText(a.Status)), false)
	}
	e.agents(pattern)

	t.raw(`,"entity":[`)
	if p.Key != "" {
		t.patient(p.Key)
		t.raw(`},`)
	}
	if hasData {
		t.raw(`{"what":`)
		if ofConsent {
			t.reference("Consent/", p.Consents[0])
		} else {
			e.resource(p, resources[0])
			resources = resources[1:]
		}
		t.raw(`,"type":` + entityType + `2"},"role":` + objectRole + `4"}},`)
	} else {
		e.query(p)
	}
	// The profiles allow one entity of the type "system object", so these have no type.
	for _, key := range resources {
		t.raw(`{"what":`)
		e.resource(p, key)
		t.raw(`},`)
	}
	t.consents(p.Consents)
	e.transaction(p)
	t.raw("]}\n")
}

// decision writes a refusal, or the grant of a token, after AuthZconsent. That
// profile allows only the patient, Consents and a token as entities, so the
// rest goes into details of the patient.
func (e *encoder) decision(p *Patient, permitted bool) {
	t, a := &e.out, e.access
	profile := ""
	if p.Key != "" && len(p.Consents) > 0 {
		profile = decisionPattern.profile
	}
	e.begin(&decisionPattern, profile)
	if p.Key != "" || len(p.Withheld) > 0 {
		t.raw(`,"subtype":[` + balpCodes + `AuthZsubType","code":"AuthZ-Consent"}]`)
	} else {
		t.raw(`,"subtype":[` + balpCodes + `AuthZsubType","code":"AuthZ-Role"}]`)
	}
	if permitted {
		e.outcome(true, "", p.BreakGlass)
	} else {
		e.outcome(false, cmp.Or(p.Reason, a.Reason, "withheld"), false)
	}
	e.agents(&decisionPattern)

	t.raw(`,"entity":[`)
	t.consents(p.Consents)
	if permitted {
		t.optional(`{"what":{"identifier":{"value":"`+jtiPrefix, url.PathEscape(a.TokenID), `"}},"type":`+oauthUser+`},`)
	}
	if p.Key == "" {
		e.query(p)
		t.copy(e.requestID)
	} else {
		t.patient(p.Key)
	}
	t.raw(`,"detail":[`)
	t.detail("interaction", a.Kind)
	if p.Key != "" {
		t.detail("request-id", a.RequestID)
		t.detail("request", string(e.requestFor(p)))
	}
	e.resourceDetails(p, "withheld", p.Withheld)
	e.endDetails(p)
	t.raw("]}\n")
}

func (e *encoder) resourceDetails(p *Patient, name string, keys []string) {
	for _, key := range keys {
		if e.isOtherPatient(p, key) {
			key = otherPatient
		}
		e.out.detail(name, key)
	}
}

// eventStart opens every event. Sinks find the id after it.
const eventStart = `{"resourceType":"AuditEvent","id":"`

func (e *encoder) begin(p *pattern, profile string) {
	t := &e.out
	t.raw(eventStart)
	t.uuid()
	t.raw(`"`)
	const meta = `,"meta":{"profile":[`
	t.raw(meta)
	t.optional(profiles, profile, `",`)
	if e.hasToken {
		t.raw(profiles + `OAUTHaccessTokenUse.Minimal",`)
	}
	t.end(meta, `]}`)
	t.raw(`,"recorded":"`)
	t.copy(e.now)
	t.wrap(`","action":"`, p.action, `","type":`)
	t.raw(p.eventType)
}

func (e *encoder) outcome(success bool, description string, brokeGlass bool) {
	t := &e.out
	switch {
	case success:
		t.raw(`,"outcome":"0"`)
	case e.access.Status < http.StatusInternalServerError:
		t.raw(`,"outcome":"4"`)
	default:
		t.raw(`,"outcome":"8"`)
	}
	t.optional(`,"outcomeDesc":"`, description, `"`)
	if brokeGlass {
		t.raw(`,"purposeOfEvent":[{"coding":[` + breakGlass + `]}]`)
	}
}

func (e *encoder) transaction(p *Patient) {
	e.out.copy(e.requestID)
	e.out.raw(`,"detail":[`)
	e.resourceDetails(p, "waived", p.Waived)
	e.endDetails(p)
}

// endDetails writes the details that every event has, and closes their entity.
func (e *encoder) endDetails(p *Patient) {
	t, a := &e.out, e.access
	t.detail("reason", cmp.Or(p.Reason, a.Reason))
	for _, reason := range p.SiteReasons {
		t.detail("site-reason", reason)
	}
	t.copy(e.lastDetails)
}

const otherPatient = "another Patient record"

// isOtherPatient is true of a Patient resource that is in p's lists only
// because it links to p.
func (e *encoder) isOtherPatient(p *Patient, key string) bool {
	if p.Key == "" || key == p.Key || !strings.HasPrefix(key, "Patient/") {
		return false
	}
	if id, ok := patientID(p.Key); ok {
		return !strings.HasPrefix(key[len("Patient/"):], id+"/")
	}
	for i := range e.access.Patients {
		if e.access.Patients[i].Key == key {
			return true
		}
	}
	return false
}

func (e *encoder) resource(p *Patient, key string) {
	if e.isOtherPatient(p, key) {
		e.out.raw(`{"display":"` + otherPatient + `"}`)
	} else {
		e.out.reference("", key)
	}
}
