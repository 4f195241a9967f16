package optout

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"net/url"
	"slices"
	"strconv"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
)

// eidOf is the EID of the record that was found, or else of its person. A person
// with none gets one, in a Person that links to the record.
func (s *Service) eidOf(ctx context.Context, p *person) (string, error) {
	system := s.index.EIDSystem
	own := person{keys: fhir.IdentifierKeys(p.patient)}
	if eids := append(own.values(system), p.values(system)...); len(eids) > 0 {
		return eids[0], nil
	}
	ctx, release, err := s.lock(ctx, p)
	if err != nil {
		return "", err
	}
	defer release()

	// A request that found another of the person's records may have come first.
	var derived, tokens []string
	for _, key := range p.patients() {
		derived, tokens = append(derived, system+"|"+eidFor(key)), append(tokens, fhir.Token(system+"|"+eidFor(key)))
	}
	var assigned person
	err = s.server.SearchAny(ctx, "Person", "identifier", tokens, func(r scan.Resource) error {
		for _, key := range fhir.IdentifierKeys(r.JSON()) {
			if slices.Contains(derived, key) && fhir.RecordFormat(r.JSON()) == eidFormat {
				assigned.keys = append(assigned.keys, key)
			}
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	if eids := assigned.values(system); len(eids) > 0 {
		return slices.Min(eids), nil
	}
	eid := eidFor(p.key())
	body := encode(object{
		"resourceType": "Person", "meta": tagged(eidFormat),
		"identifier": []object{{"system": system, "value": eid}},
		"link":       []object{{"target": object{"reference": p.key()}}},
	})
	stored, err := s.create(ctx, "Person", body, url.Values{"identifier": {fhir.Token(system + "|" + eid)}}, func(r scan.Resource) bool {
		return fhir.RecordFormat(r.JSON()) == eidFormat
	})
	if err != nil {
		return "", err
	}
	return eid, s.index.Written(ctx, stored)
}

// eidFor derives an EID from a record, so that every attempt gives the same one.
// It has 18 digits, since CRISP's clients read it as a long integer.
func eidFor(patientKey string) string {
	sum := sha256.Sum256([]byte(eidFormat + patientKey))
	return strconv.FormatUint(1e17+binary.BigEndian.Uint64(sum[:])%9e17, 10)
}
