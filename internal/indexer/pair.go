package indexer

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A Pair is stored as a Person. It names its records in identifiers and not in
// links, since a link would tell other software that they are one person.
const (
	pairFormat       = "match-v1"
	pairSystem       = "urn:consentgate:match"
	pairStatusSystem = "urn:consentgate:match-status"
	pairMemberSystem = "urn:consentgate:match-member"
	extensions       = "urn:consentgate:extension:"

	// Pairs change under one lock, since two joins that are each allowed could
	// together bring two EIDs, or a rejected pair, into one person.
	pairLock = "pairs"
)

// The states of a Pair. The gateway gives the first two, and a recorder the others.
const (
	Possible  = "possible"
	Joined    = "joined"
	Confirmed = "confirmed"
	Rejected  = "rejected"
)

// Pair is what is known about whether two Patients are one person.
type Pair struct {
	ID     string `json:"id"`
	Status string `json:"status"`
	// Patient is a record that Consents covered, and Candidate the one that matched it.
	Patient   string        `json:"patient"`
	Candidate string        `json:"candidate"`
	Match     *match.Result `json:"match,omitempty"`
	Decided   time.Time     `json:"decided,omitzero"`
	DecidedBy string        `json:"decided_by,omitempty"`

	key, version string // of the Person
}

func pairID(a, b string) string {
	return fmt.Sprintf("%.16x", sha256.Sum256([]byte(min(a, b)+" "+max(a, b))))
}

func (p Pair) joins() bool { return p.Status == Joined || p.Status == Confirmed }

// outranks chooses between two states of one Pair, in whichever order they are read.
func (p Pair) outranks(other Pair) bool {
	if !p.Decided.Equal(other.Decided) {
		return p.Decided.After(other.Decided)
	}
	return p.Status == Joined && other.Status == Possible
}

func (p Pair) other(member string) string {
	if member == p.Patient {
		return p.Candidate
	}
	return p.Patient
}

func readPair(person gjson.Result) (p Pair, ok bool) {
	var members []string
	for _, key := range fhir.IdentifierKeys(person) {
		if system, value, _ := strings.Cut(key, "|"); system == pairStatusSystem {
			p.Status = value
		} else if system == pairMemberSystem && isPatient(value) {
			members = append(members, value)
		}
	}
	if !isRecord(person, pairFormat) || len(members) != 2 {
		return Pair{}, false
	}
	if !slices.Contains([]string{Possible, Confirmed, Rejected}, p.Status) {
		p.Status = Joined // one that is not known carries denies over, and no permit
	}
	p.ID, p.Patient, p.Candidate = pairID(members[0], members[1]), members[0], members[1]
	p.key, p.version = fhir.Key(person), person.Get("meta.versionId").Str
	for _, extension := range person.Get("extension").Array() {
		switch text := extension.Get("valueString").Str; strings.TrimPrefix(extension.Get("url").Str, extensions) {
		case "match":
			_ = json.Unmarshal([]byte(text), &p.Match) // it only explains
		case "decided":
			p.Decided, _ = time.Parse(time.RFC3339Nano, text)
		case "decided-by":
			p.DecidedBy = text
		}
	}
	return p, true
}

func (p Pair) person() []byte {
	type object = map[string]any
	person := object{
		"resourceType": "Person",
		"meta":         object{"tag": []object{{"system": fhir.RecordSystem, "code": pairFormat}}},
		"identifier": []object{
			{"system": pairSystem, "value": p.ID}, {"system": pairStatusSystem, "value": p.Status},
			{"system": pairMemberSystem, "value": p.Patient}, {"system": pairMemberSystem, "value": p.Candidate},
		},
	}
	var notes []object
	note := func(name, text string) {
		// Even the time is text, which no server rounds.
		notes = append(notes, object{"url": extensions + name, "valueString": text})
		person["extension"] = notes
	}
	if p.Match != nil {
		result, _ := json.Marshal(p.Match) // its numbers are finite
		note("match", string(result))
	}
	if !p.Decided.IsZero() {
		note("decided", p.Decided.UTC().Format(time.RFC3339Nano))
	}
	if p.DecidedBy != "" {
		note("decided-by", p.DecidedBy)
	}
	if id, stored := strings.CutPrefix(p.key, "Person/"); stored {
		person["id"] = id
	}
	body, _ := json.Marshal(person) // strings always encode
	return body
}

func (x *Index) savePair(ctx context.Context, p Pair) (scan.Resource, error) {
	req := upstream.Request{Method: http.MethodPut, URL: p.key, Header: http.Header{}, Body: p.person()}
	if p.key == "" {
		req.Method, req.URL = http.MethodPost, "Person"
		req.Header.Set("If-None-Exist", url.Values{"identifier": {pairSystem + "|" + p.ID}}.Encode())
	} else if fhir.ValidID(p.version) {
		req.Header.Set("If-Match", `W/"`+p.version+`"`)
	}
	return x.Server.Save(ctx, req)
}

// PairFilter narrows Pairs. Each field that is set must match.
type PairFilter struct{ ID, Status, Member string }

// Pairs visits the Pairs that pass a filter, until visit returns false.
func (x *Index) Pairs(ctx context.Context, f PairFilter, visit func(Pair) bool) error {
	token := pairStatusSystem + "|" + f.Status
	if f.ID != "" {
		token = pairSystem + "|" + f.ID
	} else if f.Member != "" {
		token = pairMemberSystem + "|" + f.Member
	}
	seen := map[string]bool{}
	return x.Server.SearchAny(ctx, "Person", "identifier", []string{fhir.Token(token)}, func(r scan.Resource) error {
		p, ok := readPair(r.JSON())
		if !ok || seen[p.ID] || f.ID != "" && f.ID != p.ID || f.Status != "" && f.Status != p.Status ||
			f.Member != "" && f.Member != p.Patient && f.Member != p.Candidate {
			return nil
		}
		if seen[p.ID] = true; !visit(p) {
			return upstream.ErrStop
		}
		return nil
	})
}

// Decide stores a recorder's word on two Patients: Confirmed or Rejected. When it
// returns, the decision holds on every node. It reports whether the two are one
// person, as a rejected pair still is while a link or an EID joins it.
func (x *Index) Decide(ctx context.Context, patient, candidate, status, by string) (p Pair, onePerson bool, err error) {
	ctx, release, err := x.Lock(ctx, pairLock)
	if err != nil {
		return p, false, err
	}
	defer release()
	g, both := newGraph(x), consentstore.Record{Subject: []string{patient, candidate}}
	if err := g.explore(ctx, []consentstore.Record{both}); err != nil {
		return p, false, err
	}
	p, known := g.pairs[pairID(patient, candidate)]
	if !known {
		p = Pair{ID: pairID(patient, candidate), Patient: patient, Candidate: candidate}
	}
	// A decision is later than those before it, whatever the nodes' clocks say.
	decided := max(time.Now().UnixMicro(), g.personOf(both).decided+1)
	p.Status, p.DecidedBy, p.Decided = status, by, time.UnixMicro(decided).UTC()
	stored, err := x.savePair(ctx, p)
	if err != nil {
		return p, false, err
	}
	if saved, _ := readPair(stored.JSON()); !saved.Decided.Equal(p.Decided) {
		return p, false, fhir.Refuse(http.StatusConflict, "match-changed", "The match changed meanwhile. Send the request again.")
	}
	g.learn(stored.JSON())
	// Matching is left out, since it takes the same lock.
	_, err = x.widen(ctx, nil, []gjson.Result{stored.JSON()}, promptly)
	return p, slices.Contains(g.personWith(patient).nodes, candidate), err
}

// Parted says what a rejection of two Patients would do: for each Consent that
// covers them, by id, the Patients that it would no longer cover.
func (x *Index) Parted(ctx context.Context, patient, candidate string) (map[string][]string, error) {
	records, err := x.affected(ctx, nil, []string{patient, candidate})
	if err != nil {
		return nil, err
	}
	g := newGraph(x)
	if err := g.explore(ctx, records); err != nil {
		return nil, err
	}
	id := pairID(patient, candidate)
	delete(g.pairs, id)
	g.learnPair(Pair{ID: id, Patient: patient, Candidate: candidate, Status: Rejected})
	parted := map[string][]string{}
	for _, record := range records {
		p := g.personOf(record)
		for _, key := range record.Keys() {
			if isPatient(key) && p.apart[key] {
				parted[record.ID] = append(parted[record.ID], key)
			}
		}
	}
	return parted, nil
}
