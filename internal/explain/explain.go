// Package explain says in plain words why a caller does or does not get a
// patient's data. Every answer comes from the Judge that enforces.
package explain

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/grant"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Question asks what a caller gets of a patient's data, or of one resource.
type Question struct {
	Caller Caller `json:"caller,omitzero"`
	// Patient is Patient/id or system|value.
	Patient string `json:"patient,omitempty"`
	// Resource is Type/id.
	Resource string `json:"resource,omitempty"`
	// Request is put to the site's deny_request: a method, a space, and a path below the base.
	// With a Resource, the default is to read it.
	Request string `json:"request,omitempty"`

	// Name, if set, gives a name for a reference to an actor, or "".
	Name func(reference string) string `json:"-"`

	known *caller.Caller // in place of Caller
	given scan.Resource  // in place of Resource; the asker has it already
}

// Caller describes a caller as input.caller does.
type Caller struct {
	Subject string `json:"subject,omitempty"`
	// Roles are Reader alone if nil.
	Roles  []string `json:"roles,omitzero"`
	Actors []string `json:"actors,omitempty"`
	// Purposes are ActReason codes, or system|code.
	Purposes []string       `json:"purposes,omitempty"`
	Claims   map[string]any `json:"claims,omitempty"`
}

// Explanation is the answer to a Question.
type Explanation struct {
	// Effect is permit or deny. Under a permit, what Withheld lists is still kept back.
	Effect string `json:"effect"`
	// Reason is the stable id that the audit trail would have.
	Reason string `json:"reason"`
	// These four are plain sentences.
	Summary  string   `json:"summary"`
	Because  []string `json:"because"`
	Withheld []string `json:"withheld"`
	Notes    []string `json:"notes"`

	Revision string    `json:"revision"`
	Patients []Patient `json:"patients"`
	// RequestInput is the input of the site's deny_request, if that ran.
	RequestInput json.RawMessage `json:"request_input,omitempty"`
	// ResourceInput is the input of the site's withhold, for a resource that the asker supplied.
	ResourceInput json.RawMessage `json:"resource_input,omitempty"`
}

// Patient is one patient's part in an Explanation.
type Patient struct {
	Key      string           `json:"patient"`
	Decision *policy.Decision `json:"decision"`
	// Provisions are those that decided.
	Provisions []policy.Provision `json:"provisions"`
	// Input is exactly what data.consentgate.decision was given.
	Input json.RawMessage `json:"input"`
}

// An inquiry is the answering of one Question.
type inquiry struct {
	*Explanation
	namer
	judge *enforce.Judge
}

// Ask answers a Question. The answer quotes Consents, and no clinical data. An error is a *fhir.Refusal.
func Ask(ctx context.Context, enforcer *enforce.Enforcer, bases fhir.Bases, q Question) (*Explanation, error) {
	c, err := q.caller()
	if err != nil {
		return nil, err
	}
	judge := enforcer.For(c, bases).Strict()
	in := inquiry{
		&Explanation{Because: []string{}, Withheld: []string{}, Notes: []string{}, Patients: []Patient{}, Revision: judge.Policy.Revision()},
		q.Name, judge,
	}
	// With all its actors, the input serves for a test of any rule.
	if c, err = judge.Caller(ctx); err != nil {
		return nil, err
	}
	q.Patient, q.Resource, q.Request = strings.TrimSpace(q.Patient), strings.TrimSpace(q.Resource), strings.TrimSpace(q.Request)
	switch aboutResource := q.Resource != "" || q.given.Exists(); {
	case aboutResource == (q.Patient != ""):
		err = invalid("Ask about either a patient or a resource.")
	case aboutResource:
		err = in.aboutResource(ctx, &q, c, bases)
	default:
		err = in.aboutPatient(ctx, q.Patient, c, bases)
	}
	if err == nil {
		err = in.aboutRequest(ctx, q.Request, c)
	}
	return in.Explanation, err
}

func invalid(format string, args ...any) error {
	return fhir.Invalid("question-invalid", format, args...)
}

func (q Question) caller() (*caller.Caller, error) {
	if q.known != nil {
		return q.known, nil
	}
	c := &caller.Caller{Subject: q.Caller.Subject, Roles: each(q.Caller.Roles, strings.TrimSpace), Claims: q.Caller.Claims}
	if q.Caller.Roles == nil {
		c.Roles = []string{caller.Reader}
	}
	for _, role := range c.Roles {
		if !slices.Contains(caller.KnownRoles(), role) {
			return nil, invalid("The role %q is none of %s.", role, strings.Join(caller.KnownRoles(), ", "))
		}
	}
	for _, actor := range each(q.Caller.Actors, strings.TrimSpace) {
		if _, ok := fhir.ParseReference(actor); !ok && !strings.HasPrefix(actor, "?identifier=") {
			return nil, invalid("The actor %q is not Type/id or Type?identifier=system|value.", actor)
		}
		c.Actors = append(c.Actors, actor)
	}
	for _, text := range q.Caller.Purposes {
		purpose, ok := caller.Purpose(strings.TrimSpace(text))
		if !ok {
			return nil, invalid("The purpose %q is not a code such as TREAT, or system|code.", text)
		}
		c.Purposes = append(c.Purposes, purpose)
	}
	if err := c.ReadScopes(); err != nil {
		return nil, invalid("%s", fhir.AsRefusal(err).Message)
	}
	return c, nil
}

// read gets a resource from the server. It does not exist if the server has none.
func (in inquiry) read(ctx context.Context, path string) (scan.Resource, error) {
	r, err := in.judge.Server.Read(ctx, path)
	if upstream.Absent(err) {
		return scan.Resource{}, nil
	}
	return r, err
}

func (in inquiry) aboutResource(ctx context.Context, q *Question, c *caller.Caller, bases fhir.Bases) (err error) {
	r := q.given
	if !r.Exists() {
		ref, ok := bases.Resolve(q.Resource)
		if !ok || !r4.IsType(ref.Type) || !fhir.ValidID(ref.ID) {
			return invalid("The resource %q is not Type/id.", q.Resource)
		}
		if r, err = in.read(ctx, ref.Path()); err != nil {
			return err
		} else if !r.Exists() {
			return fhir.Refuse(http.StatusNotFound, "not-found", "%s is not known.", ref.Key())
		}
	}
	name, serving := "this "+r.Type(), &interaction.Request{Kind: interaction.Read, Type: r.Type()}
	if q.Request != "" {
		if serving, err = classify(q.Request); err != nil {
			return err
		}
	}
	if fhir.ValidID(r.ID()) && r4.IsType(r.Type()) {
		name, q.Request = r.Key(), cmp.Or(q.Request, "GET "+r.Key())
	}
	in.judge.Serve(serving) // scopes tell a read from a search
	verdicts, err := in.judge.Decide(ctx, r)
	if err != nil {
		return err
	}
	verdict := verdicts[0]
	in.Effect, in.Reason, in.Summary = policy.Deny, verdict.Reason, "The caller does not get "+name+"."
	if verdict.Released {
		in.Effect, in.Summary = policy.Permit, "The caller gets "+name+"."
	}
	if q.given.Exists() {
		if in.ResourceInput, err = in.judge.Policy.ResourceInput(c, r.Bytes()); err != nil {
			return err
		}
	}
	return in.verdict(ctx, r, verdict, c)
}

func (in inquiry) aboutPatient(ctx context.Context, key string, c *caller.Caller, bases fhir.Bases) error {
	key, err := patientKey(key, bases)
	if err != nil {
		return err
	}
	p, grounds, err := in.patient(ctx, key)
	if err != nil {
		return err
	}
	d := p.Decision
	in.Effect, in.Reason = d.Effect, d.Reason
	in.Because, p.Provisions = in.because(d, grounds)
	in.Patients = append(in.Patients, p)
	if d.Nothing() {
		in.refuse(d.Reason, "none of the data of "+key)
	} else {
		in.remains(d)
	}
	if err := in.besideConsents(ctx, key, c); err != nil || in.Effect == policy.Deny {
		return err
	}
	if in.Summary = "The caller gets all the data of " + key + "."; len(in.Withheld) > 0 {
		in.Summary = "The caller gets the data of " + key + ", apart from what remains withheld."
	}
	return nil
}

func patientKey(text string, bases fhir.Bases) (string, error) {
	if fhir.ValidID(text) {
		return "Patient/" + text, nil
	}
	if key, base, ok := grant.PatientKey(strings.TrimPrefix(text, "Patient"+terms.ByIdentifier)); ok && bases.Local(base) {
		return key, nil
	}
	return "", invalid("The patient %q is not Patient/id or system|value.", text)
}

func (in inquiry) refuse(reason, what string) {
	in.Effect, in.Reason, in.Summary, in.Withheld = policy.Deny, reason, "The caller gets "+what+".", []string{"Everything."}
}

// besideConsents adds what stands between the caller and a patient, apart from the decision.
func (in inquiry) besideConsents(ctx context.Context, key string, c *caller.Caller) error {
	if !strings.Contains(key, "|") {
		if record, err := in.read(ctx, key); err != nil {
			return err
		} else if !record.Exists() {
			in.Notes = append(in.Notes, "There is no record "+key+".")
		}
	}
	if in.Effect == policy.Deny {
		return nil
	}
	obstacle, err := in.judge.Obstacle(ctx, key)
	if obstacle != "" || err != nil {
		in.refuse(obstacle, "none of the data of "+key)
		in.Because, in.Patients[0].Provisions = []string{otherReason(obstacle)}, []policy.Provision{}
		return err
	}
	if c.Grant != nil {
		for _, part := range in.withheld(in.judge.Policy.Granted(c.Grant).Residual) {
			in.Withheld = append(in.Withheld, "By the caller's token: "+part)
		}
	}
	if c.Scopes != nil {
		in.Withheld = append(in.Withheld, "Any type of resource that the scopes of the caller's token do not cover.")
	}
	if in.judge.Policy.JudgesResources() {
		in.Withheld = append(in.Withheld, "Any resource that the site's withhold rule objects to. `consentgate explain --resource` tells which.")
	}
	return nil
}

func classify(line string) (*interaction.Request, error) {
	method, target, ok := strings.Cut(line, " ")
	if !ok {
		method, target = http.MethodGet, line
	}
	path, query, _ := strings.Cut(strings.TrimSpace(target), "?")
	r, err := interaction.Classify(strings.ToUpper(method), "/"+strings.TrimPrefix(path, "/"), query, http.Header{})
	if err != nil {
		return nil, invalid("The request is not one such as GET Observation?patient=1: %s", fhir.AsRefusal(err).Message)
	}
	return r, nil
}

func (in inquiry) aboutRequest(ctx context.Context, line string, c *caller.Caller) error {
	engine := in.judge.Policy
	if line == "" {
		if engine.JudgesRequests() {
			in.Notes = append(in.Notes, "The site's deny_request rule may still refuse a request. `consentgate explain --request` tells which.")
		}
		return nil
	}
	r, err := classify(line)
	if err != nil {
		return err
	}
	request := policy.Request{Method: r.Method, Interaction: string(r.Kind), Type: r.Type, Params: r.Query}
	if in.RequestInput, err = engine.RequestInput(c, request); err != nil {
		return err
	}
	reasons, err := engine.DenyRequest(ctx, c, request)
	if len(reasons) > 0 {
		in.refuse("site-deny-request", "a refusal for "+line)
		in.Because = []string{siteRule("deny_request", "refuses the request", reasons)}
		for i := range in.Patients {
			in.Patients[i].Provisions = []policy.Provision{}
		}
	}
	return err
}
