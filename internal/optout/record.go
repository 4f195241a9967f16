package optout

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// The formats of what this package stores, as their tags name them.
const (
	consentFormat = "optout-v1"
	patientFormat = "patient-v1"
	eidFormat     = "eid-v1"
	requestFormat = "request-v1"
)

const (
	// requestSystem marks a Patient with a digest of the request that made it,
	// and optOutSystem a Consent with one of its Patient. A retry looks for them,
	// since servers whose searches lag still find an identifier at once.
	requestSystem = "urn:consentgate:request"
	optOutSystem  = "urn:consentgate:optout"

	extensions = "urn:consentgate:extension:"

	// searchLag is how long the Store remembers a write that searches may not show.
	searchLag = 10 * time.Minute
)

func tagged(format string) object {
	return object{"tag": []object{{"system": fhir.RecordSystem, "code": format}}}
}

// optOut makes sure that the person has one active opt-out. Each step looks for
// what an earlier attempt may have left, so a retry finishes the job.
func (s *Service) optOut(ctx context.Context, q query, from sender) (outcome, error) {
	if q.byDemographics() {
		// Requests that could be for one person who has no record yet take turns.
		var names []string
		for _, key := range append(match.Blocks(q.Demographics), match.Digest(q.Demographics)) {
			names = append(names, "request:"+key)
		}
		held, release, err := s.index.Lock(ctx, names...)
		if err != nil {
			return outcome{}, err
		}
		defer release()
		ctx = held
	}
	p, kind, err := s.identify(ctx, q)
	if err == nil && p == nil && kind == notFound && q.byDemographics() {
		p, err = s.createPatient(ctx, q.Demographics)
	}
	if err != nil || p == nil {
		return outcome{kind: kind}, err
	}
	ctx, release, err := s.lock(ctx, p)
	if err != nil {
		return outcome{}, err
	}
	defer release()
	return s.ensure(ctx, p, from, nil)
}

// ensure gives a person an opt-out, unless they have one that will last. It does
// not count the Consents whose ids are in leaving. The caller holds the person's lock.
func (s *Service) ensure(ctx context.Context, p *person, from sender, leaving []string) (outcome, error) {
	standing, err := s.optOutsOf(ctx, p)
	standing = slices.DeleteFunc(standing, func(c scan.Resource) bool { return ends(c) || slices.Contains(leaving, c.ID()) })
	if len(standing) > 0 && s.index.Trusted(ctx) != nil {
		// The lock may hold on this node alone, while a recorder undoes a join on another.
		standing = slices.DeleteFunc(standing, func(c scan.Resource) bool { return !s.isAbout(c.JSON(), p.alone()) })
	}
	if err == nil && len(standing) > 0 {
		err = s.keepRequest(ctx, p, from, standing)
	}
	if err != nil || len(standing) > 0 {
		return outcome{kind: already, patient: p.key()}, err
	}
	consent, err := s.create(ctx, "Consent", s.newConsent(p, from), url.Values{"identifier": {optOutToken(p.key())}, "status": {"active"}},
		func(stored scan.Resource) bool {
			return s.isOptOut(stored.JSON()) && s.isAbout(stored.JSON(), p) && !ends(stored)
		})
	if err != nil {
		return outcome{}, err
	}
	return outcome{created, consent, p.key()}, s.index.Written(ctx, consent)
}

func ends(consent scan.Resource) bool { return consent.JSON().Get("provision.period.end").Str != "" }

// create stores a resource unless the condition finds one. If what it finds will
// not do, because it has since been changed, the resource is stored after all.
func (s *Service) create(ctx context.Context, resourceType string, body []byte, condition url.Values, fits func(scan.Resource) bool) (scan.Resource, error) {
	req := upstream.Request{Method: http.MethodPost, URL: resourceType, Body: body, Header: http.Header{"If-None-Exist": {condition.Encode()}}}
	stored, err := s.server.Save(ctx, req)
	if err == nil && !fits(stored) || errors.Is(err, upstream.ErrConflict) && resourceType == "Consent" {
		req.Header = nil
		stored, err = s.server.Save(ctx, req)
	}
	if err != nil {
		return stored, errors.Join(err, errWrite)
	}
	return stored, nil
}

func marked(d match.Demographics) match.Identifier {
	return match.Identifier{System: requestSystem, Value: match.Digest(d)}
}

func (s *Service) createPatient(ctx context.Context, d match.Demographics) (*person, error) {
	mark, stored := marked(d), d
	stored.Identifiers = append(slices.Clone(d.Identifiers), mark)
	body, _ := sjson.SetBytes(stored.Patient(), "meta", tagged(patientFormat)) // the path is valid
	patient, err := s.create(ctx, "Patient", body, url.Values{"identifier": {mark.Key()}}, func(r scan.Resource) bool {
		return s.madeFrom(r.JSON(), d)
	})
	if err != nil {
		return nil, err
	}
	// Without the Store, the Index shows the Patients that were just written.
	_, _ = s.store.Share(ctx, "created:"+mark.Value, []byte(patient.Key()), searchLag)
	return &person{patient.JSON(), append(fhir.IdentifierKeys(patient.JSON()), patient.Key())}, nil
}

// madeFrom goes by what a Patient says, and not by its mark, which a Writer could copy.
func (s *Service) madeFrom(patient gjson.Result, d match.Demographics) bool {
	stored := match.Read(patient)
	stored.Identifiers = slices.DeleteFunc(stored.Identifiers, func(id match.Identifier) bool { return id.System == requestSystem })
	return match.Digest(stored) == match.Digest(d)
}

// justCreated is the Patient that the same request made a moment ago, if it did.
func (s *Service) justCreated(ctx context.Context, d match.Demographics) ([]gjson.Result, error) {
	key, _ := s.store.Share(ctx, "created:"+match.Digest(d), nil, 0)
	if len(key) == 0 {
		return nil, nil
	}
	return s.index.Patients(ctx, []string{string(key)})
}

func optOutValue(patientKey string) string {
	return fmt.Sprintf("%.16x", sha256.Sum256([]byte(patientKey)))
}

func optOutToken(patientKey string) string { return optOutSystem + "|" + optOutValue(patientKey) }

func (s *Service) newConsent(p *person, from sender) []byte {
	concept := func(system, code string) object {
		coding := object{"code": code}
		if system != "" {
			coding["system"] = system
		}
		return object{"coding": []object{coding}}
	}
	categories := []object{concept("http://loinc.org", "59284-0")}
	if !s.counts("http://loinc.org", "59284-0") {
		system, code, both := strings.Cut(s.options.Categories[0], "|")
		if !both {
			system, code = "", system
		}
		categories = append(categories, concept(system, code))
	}
	policy := object{"uri": s.options.PolicyURI}
	if s.options.PolicyAuthority != "" {
		policy["authority"] = s.options.PolicyAuthority
	}
	return encode(object{
		"resourceType": "Consent", "meta": tagged(consentFormat), "extension": from.notes(),
		"identifier": []object{{"system": optOutSystem, "value": optOutValue(p.key())}},
		"status":     "active", "scope": concept("http://terminology.hl7.org/CodeSystem/consentscope", "patient-privacy"),
		"category": categories, "dateTime": now(), "policy": []object{policy}, "provision": object{"type": "deny"},
		"patient": object{
			"reference":  p.key(),
			"identifier": object{"system": s.options.SMRNSystem, "value": "OPTOUT^" + rand.Text()[:19]},
		},
	})
}
