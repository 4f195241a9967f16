package optout

import (
	"context"
	"maps"
	"net/url"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/scan"
)

// Someone who is told that they have already opted out may be covered only through
// a join, which a recorder can undo. So their request is kept, in a Person that has
// an identifier of this system for each Consent that stood in for it.
const coveredSystem = "urn:consentgate:covered"

func coveredKey(consentID, patientKey string) string {
	return coveredSystem + "|" + consentID + "/" + optOutValue(patientKey)
}

// keepRequest stores the request, unless one of the opt-outs names the record itself.
func (s *Service) keepRequest(ctx context.Context, p *person, from sender, standing []scan.Resource) error {
	if slices.ContainsFunc(standing, func(c scan.Resource) bool { return s.isAbout(c.JSON(), p.alone()) }) {
		return nil
	}
	for _, consent := range standing {
		key := coveredKey(consent.ID(), p.key())
		body := encode(object{
			"resourceType": "Person", "meta": tagged(requestFormat), "extension": from.notes(),
			"identifier": []object{{"system": coveredSystem, "value": key[len(coveredSystem)+1:]}},
		})
		_, err := s.create(ctx, "Person", body, url.Values{"identifier": {key}}, func(r scan.Resource) bool {
			return fhir.RecordFormat(r.JSON()) == requestFormat
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// handOver comes before a rejection. Whoever asked to opt out, and is about to lose
// the Consent that stood in for their request, gets one of their own.
func (s *Service) handOver(ctx context.Context, parted map[string][]string) error {
	leaving, asked := map[string][]string{}, map[string]string{}
	for id, patients := range parted {
		for _, key := range patients {
			leaving[key], asked[coveredKey(id, key)] = append(leaving[key], id), key
		}
	}
	requests := map[string]gjson.Result{}
	err := s.server.SearchAny(ctx, "Person", "identifier", slices.Sorted(maps.Keys(asked)), func(r scan.Resource) error {
		for _, key := range fhir.IdentifierKeys(r.JSON()) {
			if asked[key] != "" && fhir.RecordFormat(r.JSON()) == requestFormat {
				requests[asked[key]] = r.JSON()
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	patients, err := s.index.Patients(ctx, slices.Collect(maps.Keys(requests)))
	if err != nil {
		return err
	}
	for _, patient := range patients {
		key := fhir.Key(patient)
		if _, err := s.ensure(ctx, &person{patient, []string{key}}, senderOf(requests[key]), leaving[key]); err != nil {
			return err
		}
	}
	return nil
}

// decideOn stores a recorder's word. Requests about the two records wait meanwhile.
func (s *Service) decideOn(ctx context.Context, patient, candidate, status, by string) (indexer.Pair, bool, error) {
	if err := s.index.Trusted(ctx); err != nil {
		return indexer.Pair{}, false, err
	}
	ctx, release, err := s.index.Lock(ctx, patient, candidate)
	if err != nil {
		return indexer.Pair{}, false, err
	}
	defer release()
	if status == indexer.Rejected {
		parted, err := s.index.Parted(ctx, patient, candidate)
		if err == nil {
			err = s.handOver(ctx, parted)
		}
		if err != nil {
			return indexer.Pair{}, false, err
		}
	}
	return s.index.Decide(ctx, patient, candidate, status, by)
}
