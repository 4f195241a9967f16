package optout

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/upstream"
)

const defaultMatches, maxMatches = 100, 1000

// The answers name records and say how their fields agree. They quote no values,
// since no role is exempt from Consents.
func (s *Service) reviewRoutes() (routes []exchange.Route) {
	add := func(pattern string, serve handler) {
		routes = append(routes, exchange.Route{Pattern: pattern, Roles: []string{caller.ConsentRecorder}, MaxBody: MaxBody, Serve: serve})
	}
	add("GET /manage/matches", s.listMatches)
	add("POST /manage/matches", s.postMatch)
	add("GET /manage/matches/{id}", func(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
		pair, err := s.pairOf(ctx, call)
		return plainJSON(pair), err
	})
	for action, status := range map[string]string{"confirm": indexer.Confirmed, "reject": indexer.Rejected} {
		add("POST /manage/matches/{id}/"+action, func(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
			pair, err := s.pairOf(ctx, call)
			if err != nil {
				return nil, err
			}
			return s.decide(ctx, pair.Patient, pair.Candidate, status, call.Caller)
		})
	}
	return routes
}

func plainJSON(body any) *exchange.Answer {
	answer := resource(http.StatusOK, body)
	answer.Header.Set("Content-Type", "application/json; charset=utf-8")
	return answer
}

func (s *Service) listMatches(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
	params, err := fhir.ParseQuery(call.Request.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	var filter indexer.PairFilter
	count, offset := defaultMatches, 0
	for _, name := range slices.Sorted(maps.Keys(params)) {
		value, ok := strings.TrimSpace(params.Get(name)), false
		switch name {
		case "status":
			filter.Status = strings.ToLower(value)
			ok = slices.Contains([]string{indexer.Possible, indexer.Joined, indexer.Confirmed, indexer.Rejected}, filter.Status)
		case "patient":
			filter.Member, ok = patientKey(value, call.Bases)
		case "count":
			count, err = strconv.Atoi(value)
			ok = err == nil && count >= 1 && count <= maxMatches
		case "offset":
			offset, err = strconv.Atoi(value)
			ok = err == nil && offset >= 0
		}
		if !ok || len(params[name]) > 1 {
			return nil, fhir.Invalid("query-invalid", "The parameter %q is unknown, repeated or wrong. There are status (possible, joined, "+
				"confirmed or rejected), patient (Patient/id), count (1 to %d) and offset.", name, maxMatches)
		}
	}
	if filter == (indexer.PairFilter{}) {
		filter.Status = indexer.Possible
	}
	pairs, skipped := []indexer.Pair{}, 0
	err = s.index.Pairs(ctx, filter, func(pair indexer.Pair) bool {
		if skipped++; skipped > offset {
			pairs = append(pairs, pair)
		}
		return len(pairs) <= count
	})
	page := object{"matches": pairs[:min(count, len(pairs))]}
	if len(pairs) > count {
		params.Set("offset", strconv.Itoa(offset+count))
		page["next"] = fhir.WithQuery(call.Origin+"/manage/matches", params)
	}
	return plainJSON(page), err
}

// patientKey takes an id, or a reference to a local Patient.
func patientKey(text string, bases fhir.Bases) (string, bool) {
	if fhir.ValidID(text) {
		return "Patient/" + text, true
	}
	ref, ok := bases.Resolve(text)
	return ref.Key(), ok && ref.Type == "Patient" && fhir.ValidID(ref.ID)
}

func (s *Service) pairOf(ctx context.Context, call exchange.Call) (found indexer.Pair, err error) {
	if id := call.Request.PathValue("id"); fhir.ValidID(id) {
		err = s.index.Pairs(ctx, indexer.PairFilter{ID: id}, func(pair indexer.Pair) bool {
			found = pair
			return false
		})
	}
	if err == nil && found.ID == "" {
		err = fhir.Refuse(http.StatusNotFound, "not-found", "No match has that id.")
	}
	return found, err
}

// postMatch decides on any two Patients, such as two that a wrong link once joined.
func (s *Service) postMatch(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
	body, err := readObject(call.Body, call.Request.Header.Get("Content-Type"), "body")
	if err != nil {
		return nil, err
	}
	var keys [2]string
	for i, name := range []string{"patient", "candidate"} {
		var ok bool
		if keys[i], ok = patientKey(body.get(name).numeral(), call.Bases); !ok {
			body.get(name).fail("must be Patient/id")
		}
	}
	status := body.get("status").code(indexer.Confirmed + " " + indexer.Rejected)
	if status == "" {
		body.get("status").fail("must be confirmed or rejected")
	} else if keys[0] == keys[1] {
		body.get("candidate").fail("must differ from the patient")
	}
	if body.err != nil {
		return nil, body.err
	}
	for _, key := range keys {
		if _, err := s.server.Read(ctx, key); upstream.Absent(err) && !upstream.Gone(err) {
			return nil, exchange.Missing(key)
		} else if err != nil && !upstream.Gone(err) {
			return nil, err
		}
	}
	return s.decide(ctx, keys[0], keys[1], status, call.Caller)
}

func (s *Service) decide(ctx context.Context, patient, candidate, status string, by *caller.Caller) (*exchange.Answer, error) {
	pair, onePerson, err := s.decideOn(ctx, patient, candidate, status, by.Subject)
	return plainJSON(struct {
		indexer.Pair
		OnePerson bool `json:"one_person"`
	}{pair, onePerson}), err
}
