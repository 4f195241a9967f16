package indexer

import (
	"context"
	"maps"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
)

// A survey looks for duplicates as the index does, and joins none: that takes the
// lock on Pairs. It notes each as a trail, which a look-up follows and then judges.

// trail stands in for a Consent in the covers. Its ID is the key of a covered Patient,
// and it covers the people who have matched that one.
func trail(patient string, matches ...string) consentstore.Record {
	return consentstore.Record{ID: patient, Terms: "{}", Subject: []string{patient}, Joined: matches}
}

// trails is those that have covered any of the keys.
func (c covers) trails(keys []string) (trails []consentstore.Record) {
	for _, name := range c.get(keys...) {
		if id := consentID(name); isPatient(id) {
			trails = append(trails, trail(id, c.patients(name)...))
		}
	}
	return trails
}

// screenAgainst compares Patients that have just arrived with those in the covers.
func (x *Index) screenAgainst(ctx context.Context, c covers, arrived []gjson.Result) error {
	if x.matcher == nil {
		return nil
	}
	proposals, err := x.screen(ctx, arrived, func(blocks [][]string) (keys [][]string, _ error) {
		for _, some := range blocks {
			keys = append(keys, c.patients(c.get(some...)...))
		}
		return keys, nil
	})
	if err != nil {
		return err
	}
	return x.layTrails(ctx, c, proposals)
}

// layTrails notes the certain matches to which the covers do not lead yet.
func (x *Index) layTrails(ctx context.Context, c covers, proposals []proposal) error {
	var trails []consentstore.Record
	for _, p := range proposals {
		covered, candidate := fhir.Key(p.covered), fhir.Key(p.candidate)
		if p.Grade == match.Certain && !slices.Contains(c.patients(c.get(candidate)...), covered) {
			trails = append(trails, trail(covered, candidate))
		}
	}
	return newGraph(x).study(ctx, c, trails, never, true)
}

// searchUnsearched searches for the duplicates of at most n of the Patients that are
// waiting for it, the newest first.
func (x *Index) searchUnsearched(ctx context.Context, c covers, n int) error {
	for waiting := &x.mirror.unsearched; n > 0; {
		chores := waiting.take(min(n, promptly.searches))
		if n -= len(chores); len(chores) == 0 {
			break
		}
		covered, err := x.targets(ctx, chores)
		if err == nil {
			_, err = gather(ctx, slices.Collect(maps.Keys(covered)), func(ctx context.Context, key string) ([]proposal, error) {
				proposals, err := x.duplicatesOf(ctx, covered[key].patient)
				if err == nil {
					err = x.layTrails(ctx, c, proposals)
				}
				if err == nil {
					c.add(searchedName, covered[key].mark)
				}
				return nil, err
			})
		}
		if err != nil {
			for key, undone := range chores {
				x.awaitSearch(c, key, undone.mark)
			}
			return err
		}
	}
	return nil
}

// awaitSearch has a covered Patient's duplicates searched for, unless that has been done.
func (x *Index) awaitSearch(c covers, key, mark string) {
	if len(c.get(mark)) == 0 {
		x.mirror.unsearched.add(key, chore{mark: mark})
	}
}
