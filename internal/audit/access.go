// Package audit records who was given, or refused, which patient's data, as
// IHE BALP AuditEvents.
package audit

import "github.com/consentgate/consentgate/internal/caller"

// The kinds of Access that are not FHIR interactions.
const (
	OptOut       = "opt-out"
	OptIn        = "opt-in"
	OptOutStatus = "opt-out-status"
	Discovery    = "discovery"
	Token        = "token"
)

// Access is one request, and what came of it.
type Access struct {
	// Kind is a restful-interaction code, or one of this package's constants.
	// Any other word is recorded as a code of the gateway's own.
	Kind          string
	Caller        *caller.Caller // nil when authentication failed
	ClientAddress string         // with or without a port
	RequestID     string
	Gateway       string // the base URL
	// Request is the method, a space and the URL. A POST search's form follows
	// as more of the query. Credentials in it are masked.
	Request  string
	Revision string // of the policy
	Status   int    // the HTTP status
	Reason   string // a refusal's stable id
	TokenID  string // for Token, the jti of the token that was issued
	// Patients each get their own events. With none, there is one event
	// without a patient.
	Patients []Patient
}

// Patient is the part of an Access that concerns one patient.
type Patient struct {
	Key string // Patient/id or system|value; "" for data of no patient
	// Released is what was read or written, and Withheld what was refused, as
	// Type/id. A patient with both gets an event for each.
	Released, Withheld []string
	// Waived is the part of Released that left only through the Waiver, which
	// is "observe" or "fail-open". Reason then says what spoke against it.
	Waived      []string
	Waiver      string
	Consents    []string // the ids of those that decided
	Reason      string
	SiteReasons []string // in the words of the site's rules
	BreakGlass  bool
}
