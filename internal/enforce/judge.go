// Package enforce decides which resources a caller may have: it attributes
// each to its patients, looks their Consents up, and applies the decisions.
package enforce

import (
	"context"
	"slices"
	"sync"

	"github.com/consentgate/consentgate/internal/actors"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/policy"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// The reasons for withholding that do not come from a policy's decision.
const (
	ReasonUnattributed = "unattributed"
	reasonRole         = "role-missing"
	reasonSite         = "site-withhold"
)

// Enforcer holds what every decision needs.
type Enforcer struct {
	Server *upstream.Server
	Index  *indexer.Index
	Policy *policy.Engine
	Actors *actors.Directory
	// ReleaseUnattributed are the types that pass when no patient is found for them.
	ReleaseUnattributed []string
	// ParticipantFilter holds callers to the patients whom they have a part in.
	ParticipantFilter bool
	// Observe releases what would be withheld. FailOpen releases for treatment
	// when the Consents cannot be found out.
	Observe, FailOpen bool
}

// New returns an Enforcer for the Index's server.
func New(index *indexer.Index, engine *policy.Engine, releaseUnattributed []string) *Enforcer {
	return &Enforcer{
		Server: index.Server, Index: index, Policy: engine,
		Actors: actors.New(index.Server, index.MaxStaleness), ReleaseUnattributed: releaseUnattributed,
	}
}

// Verdict is the decision on one resource.
type Verdict struct {
	Released bool
	Reason   string // why not, or what a Waiver overrode
	Waiver   string // the setting through which alone it is released
	// Patients are the keys of those whose data it is, as far as they were found.
	Patients []string
}

// Judge decides for one caller. It remembers what it has looked up, so it must
// not outlive a response, and it is not safe for concurrent use.
type Judge struct {
	*Enforcer
	// Policy stays at one revision, whatever is reloaded meanwhile.
	Policy *policy.Engine

	caller     *caller.Caller
	serving    *interaction.Request
	first      *caller.Caller // as authenticated, without the actors that were looked up
	complete   bool           // whether caller has all its actors
	anyRole    bool
	strict     bool
	blind      bool // takes every patient to have no Consents
	limitsOnly bool // applies the caller's own limits, and no decision
	bases      fhir.Bases
	patients   map[string]*patient // by every key that is wanted or looked up
	wanted     []string            // for the next look-up
	spare      []patient
	usual      *policy.Decision // on those who share one
	judged     int
	grant      *policy.Decision // of the caller's PCF token
	fetched    map[string][]scan.Resource
	followed   map[string][]*subject

	exempt       *bool           // from the participant filter; nil until it is asked
	participates map[string]bool // by a patient's key
}

// For returns a Judge for a request that came in under these bases.
func (e *Enforcer) For(c *caller.Caller, bases fhir.Bases) *Judge {
	return &Judge{Enforcer: e, Policy: e.Policy.Current(), caller: c, first: c, bases: bases}
}

// Fresh returns a Judge for the same caller that has looked nothing up yet.
func (j *Judge) Fresh() *Judge {
	return &Judge{Enforcer: j.Enforcer, Policy: j.Policy, caller: j.first, first: j.first, serving: j.serving, strict: j.strict, bases: j.bases}
}

// WithoutRoles returns a Judge that does not ask for the Reader role. What it
// releases is for the gateway's own use.
func (j *Judge) WithoutRoles() *Judge {
	other := j.Fresh()
	other.anyRole = true
	return other
}

// Caller is the caller, with all of its actors.
func (j *Judge) Caller(ctx context.Context) (*caller.Caller, error) {
	if !j.complete {
		c, err := j.Actors.Complete(ctx, j.caller, j.bases)
		if err != nil {
			return nil, err
		}
		j.caller, j.complete = c, true
	}
	return j.caller, nil
}

// Decide says whether the caller may read each resource. It costs one look-up
// in the index for all of them.
func (j *Judge) Decide(ctx context.Context, resources ...scan.Resource) ([]Verdict, error) {
	verdicts, err := j.Consented(ctx, resources...)
	if j.failsOpen(ctx, err) {
		verdicts, err = j.failOpen(ctx, resources, err)
	}
	if err != nil || j.anyRole || j.caller.Scopes == nil && j.caller.Has(caller.Reader) {
		return verdicts, err
	}
	for i, r := range resources {
		switch {
		case !verdicts[i].Released:
		case j.caller.Scopes != nil:
			if inScope, err := j.InScope(ctx, r, verdicts[i].Patients, j.permission()); err != nil {
				return nil, err
			} else if !inScope {
				verdicts[i] = Verdict{Reason: ReasonScope, Patients: verdicts[i].Patients}
			}
		case !j.recorders(r) && r.Type() != "OperationOutcome":
			verdicts[i] = Verdict{Reason: reasonRole}
		}
	}
	return verdicts, nil
}

// Releases is Decide for one resource.
func (j *Judge) Releases(ctx context.Context, r scan.Resource) (bool, error) {
	verdicts, err := j.Decide(ctx, r)
	return err == nil && verdicts[0].Released, err
}

// Consented is Decide without regard to the Reader role, or the scopes that replace it.
func (j *Judge) Consented(ctx context.Context, resources ...scan.Resource) ([]Verdict, error) {
	verdicts, err := j.consented(ctx, resources)
	if j.observing() && ctx.Err() == nil {
		return j.observe(ctx, resources, verdicts, err)
	}
	return verdicts, err
}

var subjectRoom = sync.Pool{New: func() any { return new([]subject) }}

func (j *Judge) consented(ctx context.Context, resources []scan.Resource) ([]Verdict, error) {
	j.judged += len(resources)
	room := subjectRoom.Get().(*[]subject)
	subjects := slices.Grow(*room, len(resources))[:len(resources)]
	defer func() {
		clear(subjects)
		*room = subjects[:0]
		subjectRoom.Put(room)
	}()
	pointers := make([]*subject, 0, len(resources))
	patients := make([]string, len(resources)) // most have one
	for i, r := range resources {
		subjects[i].Resource, subjects[i].Patients = r, patients[i:i:i+1]
		subjects[i].Read(r, j.bases)
		if !j.recorders(r) {
			pointers = append(pointers, &subjects[i])
		}
	}
	if err := j.prepare(ctx, pointers); err != nil {
		return nil, err
	}
	verdicts := make([]Verdict, len(resources))
	for i, r := range resources {
		if j.recorders(r) {
			verdicts[i] = Verdict{Released: true, Patients: subjects[i].Patients}
			continue
		}
		var err error
		if verdicts[i], err = j.verdict(ctx, &subjects[i], 0); err != nil {
			return nil, err
		}
	}
	return verdicts, nil
}

// recorders reports whether the caller may read a resource whatever Consents say.
func (j *Judge) recorders(r scan.Resource) bool {
	kind := r.Type()
	return (kind == "Consent" || kind == "Person" && fhir.RecordFormat(r.JSON()) != "") &&
		j.caller.Has(caller.ConsentRecorder) && j.caller.Grant == nil
}

// Extent says whether the caller gets all, or none, of every one of the patients' data.
func (j *Judge) Extent(ctx context.Context, keys ...string) (all, none bool, err error) {
	if j.observing() {
		return j.observedExtent(ctx, keys)
	}
	if err := j.lookUp(ctx, keys...); j.failsOpen(ctx, err) {
		return false, false, nil
	} else if err != nil {
		return false, false, err
	}
	// Under these limits, a resource that also names another patient is withheld.
	confined, err := j.confined(ctx)
	if err != nil {
		return false, false, err
	}
	all, none = !confined && !j.Policy.JudgesResources(), true
	for _, key := range keys {
		decision, err := j.decision(ctx, key)
		if err != nil {
			return false, false, err
		}
		beyond, err := j.beyondScopes(ctx, key)
		if err != nil {
			return false, false, err
		}
		participates, err := j.Participates(ctx, key)
		if err != nil {
			return false, false, err
		}
		all, none = all && decision.Whole(), none && (beyond || !participates || decision.Nothing())
	}
	return all, none, nil
}
