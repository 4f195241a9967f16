package optout

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
	"github.com/consentgate/consentgate/internal/upstream"
)

// optOutsOf returns the opt-outs that hold for a person. First it brings the index
// up to date: a request may have died between storing a Consent and indexing it,
// and the record may be a duplicate that the change feed has yet to see.
func (s *Service) optOutsOf(ctx context.Context, p *person) (standing []scan.Resource, err error) {
	searched, err := s.searchOptOuts(ctx, p)
	if err != nil {
		return nil, err
	}
	if doc, err := scan.Parse([]byte(p.patient.Raw), s.server.MaxDepth()); err == nil {
		if err := s.index.Notice(ctx, doc.Root()); err != nil {
			return nil, err
		}
	}
	indexed, err := s.indexed(ctx, p)
	if err != nil {
		return nil, err
	}
	// Each is read, since a search may show an old version.
	var consents []scan.Resource
	for _, id := range slices.Compact(slices.Sorted(slices.Values(append(searched, indexed...)))) {
		consent, err := s.server.Read(ctx, "Consent/"+id)
		if upstream.Absent(err) {
			err = s.forget(ctx, id, upstream.Gone(err))
		} else if err == nil {
			consents = append(consents, consent)
		}
		if err != nil {
			return nil, err
		}
	}
	if len(consents) == 0 {
		return nil, nil
	}
	if err := s.index.Written(ctx, consents...); err != nil {
		return nil, err
	}
	indexed, err = s.indexed(ctx, p)
	return slices.DeleteFunc(consents, func(c scan.Resource) bool { return !slices.Contains(indexed, c.ID()) || !s.isOptOut(c.JSON()) }), err
}

// forget takes a Consent that cannot be read out of the index. One that was just
// written stays, unless the server says that it is deleted: a replica may lag.
func (s *Service) forget(ctx context.Context, id string, deleted bool) error {
	records, _ := s.store.Get(ctx, []string{id}) // without the Store there is nothing to take out
	if r := records[id]; !deleted && r.Terms != "" && time.Since(time.UnixMicro(r.Version.Updated)) < s.index.FeedOverlap {
		return fhir.Unavailable("upstream-lagging", "The FHIR server does not show a Consent that it has just stored.")
	}
	return s.index.Refresh(ctx, "Consent/"+id)
}

// indexed is the ids of the Consents that cover a person. It goes by the record if
// there is one: an identifier can be shared, as a family's insurance number is.
func (s *Service) indexed(ctx context.Context, p *person) (ids []string, err error) {
	keys := p.keys
	if p.patient.Exists() {
		keys = []string{p.key()}
	} else if patients := p.patients(); len(patients) > 0 {
		keys = patients
	}
	found, err := s.index.Lookup(ctx, keys)
	for _, consents := range found {
		for _, consent := range consents {
			if consent.Base == "" {
				ids = append(ids, consent.ID)
			}
		}
	}
	return ids, err
}

func (s *Service) searchOptOuts(ctx context.Context, p *person) (ids []string, err error) {
	var tokens []string
	for _, key := range p.patients() {
		tokens = append(tokens, optOutToken(key))
	}
	for param, values := range map[string][]string{"patient": p.patients(), "identifier": tokens} {
		err := s.server.SearchAny(ctx, "Consent", param, values, func(r scan.Resource) error {
			if s.isOptOut(r.JSON()) && s.isAbout(r.JSON(), p) {
				ids = append(ids, r.ID())
			}
			return nil
		})
		if err != nil && !errors.Is(err, upstream.ErrUnsupported) {
			return nil, err
		}
	}
	return ids, nil
}

func (s *Service) isAbout(consent gjson.Result, p *person) bool {
	subject, base := indexer.Subject(consent, s.index.Bases)
	return base == "" && slices.ContainsFunc(subject, p.has)
}

// isOptOut reports whether a Consent is in force, and withholds everything from
// everyone. A Consent that is not understood does so only until it is corrected.
func (s *Service) isOptOut(consent gjson.Result) bool {
	text, problem := terms.Extract(consent)
	return text != "" && problem == nil && s.optsOut(s.read(text))
}

func (s *Service) read(text string) terms.Consent {
	return terms.Site{Zone: s.options.Zone}.Read(consentstore.Consent{Terms: text})
}

// inForce reports whether the policies count an indexed Consent now.
func (s *Service) inForce(c terms.Consent) bool {
	counted := s.counts("", "") || c.Problem != "" && len(c.Category) == 0
	for _, category := range c.Category {
		counted = counted || slices.ContainsFunc(category.Coding, func(c terms.Coding) bool { return s.counts(c.System, c.Code) })
	}
	period, at := c.Provisions[0].Period, time.Now().UnixNano()
	return counted && (period == nil || at >= period.From && at < period.Until)
}

func (s *Service) optsOut(c terms.Consent) bool {
	if c.Problem != "" || !s.inForce(c) {
		return false
	}
	root := c.Provisions[0]
	for _, nested := range c.Provisions[1:] {
		if nested.Type != "deny" {
			return false
		}
	}
	if root.Type == "" {
		return slices.ContainsFunc(c.PolicyRule.Coding, func(c terms.Coding) bool { return c.Code == "OPTOUT" })
	}
	reading := len(root.Action) == 0
	for _, action := range root.Action {
		reading = reading || slices.ContainsFunc(action.Coding, func(c terms.Coding) bool {
			return c.Code == "access" || c.Code == "use" || c.Code == "disclose"
		})
	}
	limits := len(root.Actor) + len(root.Purpose) + len(root.SecurityLabel) + len(root.Class) + len(root.Code) + len(root.Data)
	return root.Type == "deny" && reading && limits == 0 && root.DataPeriod == nil
}

// counts reports whether the policies count Consents of a category.
func (s *Service) counts(system, code string) bool {
	wanted := s.options.Categories
	return len(wanted) == 0 || slices.Contains(wanted, code) || slices.Contains(wanted, system+"|"+code)
}

// optIn makes each of a person's opt-outs inactive, and returns them.
func (s *Service) optIn(ctx context.Context, p *person, by *caller.Caller) (lifted []scan.Resource, err error) {
	ctx, release, err := s.lock(ctx, p)
	if err != nil {
		return nil, err
	}
	defer release()
	standing, err := s.optOutsOf(ctx, p)
	if err != nil {
		return nil, err
	}
	for _, consent := range standing {
		body, _ := sjson.SetBytes([]byte(consent.Raw()), "status", "inactive") // the paths are valid
		if by.Subject != "" {
			body, _ = sjson.SetBytes(body, "extension.-1", object{"url": extensions + "lifted-by", "valueString": by.Subject})
		}
		stored, err := s.server.Save(ctx, upstream.Request{Method: http.MethodPut, URL: consent.Key(), Header: ifMatch(consent), Body: body})
		if err != nil {
			s.index.Doubt(consent.Key())
			return nil, err
		}
		if err := s.index.Written(ctx, stored); err != nil {
			return nil, err
		}
		lifted = append(lifted, stored)
	}
	return lifted, nil
}

func ifMatch(r scan.Resource) http.Header {
	if version := r.JSON().Get("meta.versionId").Str; fhir.ValidID(version) {
		return http.Header{"If-Match": {fmt.Sprintf(`W/"%s"`, version)}}
	}
	return nil
}
