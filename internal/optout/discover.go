package optout

import (
	"context"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/match"
)

// Finding is how a search for one person ended.
type Finding int

// The Findings.
const (
	NoMatch Finding = iota
	Ambiguous
	Matched
)

// Discovery is the answer of Discover. All but Finding is set only for Matched.
type Discovery struct {
	Finding Finding
	EID     string
	// Patient is the Patient/id of the record that matched, and Demographics are its own.
	Patient      string
	Demographics match.Demographics
	OptedOut     bool
}

// Discover finds the one person whom the demographics describe, or who has the
// EID among their identifiers, and gives them an EID if they have none.
//
// To a caller who may not record opt-outs, a person who has opted out is
// NoMatch, and so is a doubt, which could be about such a person. Whether other
// Consents let that caller see the Patient is for the caller of Discover to ask.
func (s *Service) Discover(ctx context.Context, c *caller.Caller, d match.Demographics) (Discovery, error) {
	q := query{Demographics: d}
	for _, id := range d.Identifiers {
		if id.System == s.index.EIDSystem {
			q.eid = id.Value
		}
	}
	records := c.Has(caller.OptOutPartner) || c.Has(caller.ConsentRecorder)
	p, kind, err := s.identify(ctx, q)
	if err != nil {
		return Discovery{}, err
	}
	if p == nil {
		if kind == ambiguous && records {
			return Discovery{Finding: Ambiguous}, nil
		}
		return Discovery{}, nil
	}
	standing, err := s.optOutsOf(ctx, p)
	if err != nil || len(standing) > 0 && !records {
		return Discovery{}, err
	}
	eid := q.eid
	if eid == "" {
		if eid, err = s.eidOf(ctx, p); err != nil {
			return Discovery{}, err
		}
	}
	return Discovery{Matched, eid, p.key(), match.Read(p.patient), len(standing) > 0}, nil
}
