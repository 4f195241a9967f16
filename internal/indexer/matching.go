package indexer

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
)

// A proposal is a record that matches one that Consents cover.
type proposal struct {
	covered, candidate gjson.Result
	match.Result
}

// MatchWith has records joined by their demographics too. Call it before Run.
func (x *Index) MatchWith(m *match.Matcher) { x.matcher = m }

// matchUp joins what matches the people whom a change has touched: Patients that
// have just arrived, and duplicates that were there all along. It comes after
// the change is in the index, so of a Consent and a Patient that are written at
// once on two nodes, one finds the other.
func (x *Index) matchUp(ctx context.Context, arrived []gjson.Result, covered map[string]target, how effort) error {
	proposals, err := x.screen(ctx, slices.Concat(arrived, resembling(how.recent, covered)), func(blocks [][]string) ([][]string, error) {
		return patientsUnder(ctx, x.Store, blocks)
	})
	if err != nil {
		return err
	}
	searched := map[string]string{}
	how.recent = slices.Concat(how.recent, arrived) // a duplicate may lead to them
	for {
		duplicates, err := x.searchFor(ctx, covered, searched, how)
		if err != nil {
			return err
		}
		changed, stored, err := x.settle(ctx, append(proposals, duplicates...))
		if err != nil {
			return err
		}
		if !stored {
			for key, mark := range searched {
				x.backlog.add(key, chore{mark: mark})
			}
			how.searches, searched = 0, map[string]string{}
		}
		if len(changed) == 0 {
			return x.markSearched(ctx, searched)
		}
		if covered, err = x.widen(ctx, nil, changed, how); err != nil {
			return err
		}
		proposals = nil
	}
}

// resembling keeps the records that share a blocking key with one of the covered ones.
func resembling(records []gjson.Result, covered map[string]target) (kept []gjson.Result) {
	if len(records) == 0 || len(covered) == 0 {
		return nil
	}
	blocks := map[string]bool{}
	for _, t := range covered {
		for _, key := range match.Blocks(match.Read(t.patient)) {
			blocks[key] = true
		}
	}
	for _, record := range records {
		if slices.ContainsFunc(match.Blocks(match.Read(record)), func(key string) bool { return blocks[key] }) {
			kept = append(kept, record)
		}
	}
	return kept
}

// screen compares Patients with the covered people who share a blocking key
// with them, whose Patients under gives for each list of blocking keys. A Patient
// who shares none, as most do, costs no query.
func (x *Index) screen(ctx context.Context, arrived []gjson.Result, under func([][]string) ([][]string, error)) (proposals []proposal, err error) {
	arrived = slices.DeleteFunc(slices.Clone(arrived), func(r gjson.Result) bool { return r.Get("resourceType").Str != "Patient" })
	for some := range slices.Chunk(arrived, 200) {
		people, blocks := make([]match.Demographics, len(some)), make([][]string, len(some))
		for i, patient := range some {
			people[i] = match.Read(patient)
			blocks[i] = match.Blocks(people[i])
		}
		keys, err := under(blocks)
		if err != nil {
			return nil, err
		}
		for i, patient := range some {
			keys[i] = slices.DeleteFunc(keys[i], func(key string) bool { return key == fhir.Key(patient) })
		}
		patients, err := x.readPatients(ctx, slices.Concat(keys...))
		if err != nil {
			return nil, err
		}
		for i, patient := range some {
			var others []gjson.Result
			for _, key := range keys[i] {
				if other, ok := patients[key]; ok {
					others = append(others, other)
				}
			}
			if len(others) == 0 {
				continue
			}
			candidates, err := x.matcher.Among(ctx, people[i], match.Stored, others)
			if err != nil {
				return nil, err
			}
			for _, c := range candidates {
				proposals = append(proposals, proposal{c.Patient, patient, c.Result})
			}
		}
	}
	return proposals, nil
}

// settle turns proposals into Pairs, the strongest first. It returns what the
// index must take in for the joins to hold, and whether all of it was stored.
func (x *Index) settle(ctx context.Context, proposals []proposal) (changed []gjson.Result, stored bool, err error) {
	if proposals, err = x.unjoined(ctx, proposals); err != nil || len(proposals) == 0 {
		return nil, true, err
	}
	ctx, release, err := x.Lock(ctx, pairLock)
	if err != nil {
		return nil, false, err
	}
	defer release()
	g := newGraph(x)
	var people []consentstore.Record
	for _, p := range proposals {
		g.learn(p.covered)
		g.learn(p.candidate)
		people = append(people, consentstore.Record{Subject: []string{fhir.Key(p.covered)}}, consentstore.Record{Subject: []string{fhir.Key(p.candidate)}})
	}
	if err := g.explore(ctx, people); err != nil {
		return nil, false, err
	}
	strongestFirst(proposals)
	var pairs []Pair
	for _, p := range proposals {
		pair, isNew := g.pairFor(p)
		if isNew {
			pairs = append(pairs, pair)
			g.learnPair(pair)
		}
		if isNew && pair.joins() {
			changed = append(changed, gjson.ParseBytes(pair.person()))
		}
		// Another node may have stored the join, and not yet indexed it.
		if slices.Contains(g.personWith(fhir.Key(p.covered)).nodes, fhir.Key(p.candidate)) {
			changed = append(changed, p.covered, p.candidate)
		}
	}
	return changed, x.savePairs(ctx, pairs), nil
}

func strongestFirst(proposals []proposal) {
	slices.SortStableFunc(proposals, func(a, b proposal) int { return cmp.Or(cmp.Compare(a.Grade, b.Grade), cmp.Compare(b.Score, a.Score)) })
}

// unjoined drops the proposals whose two records the same Consents cover already.
func (x *Index) unjoined(ctx context.Context, proposals []proposal) ([]proposal, error) {
	if len(proposals) == 0 {
		return nil, nil
	}
	var keys []string
	for _, p := range proposals {
		keys = append(keys, fhir.Key(p.covered), fhir.Key(p.candidate))
	}
	found, _, err := x.Store.Lookup(ctx, sortedSet(keys))
	return slices.DeleteFunc(proposals, func(p proposal) bool {
		return slices.EqualFunc(found[fhir.Key(p.covered)], found[fhir.Key(p.candidate)], func(a, b consentstore.Consent) bool { return a.ID == b.ID })
	}), unreachable(err)
}

// pairFor is the Pair that a proposal calls for, if it calls for a new one.
func (g *graph) pairFor(p proposal) (pair Pair, isNew bool) {
	patient, candidate := fhir.Key(p.covered), fhir.Key(p.candidate)
	a, b := g.personWith(patient), g.personWith(candidate)
	if slices.Contains(a.nodes, candidate) || g.between(a, b, Rejected) {
		return Pair{}, false
	}
	if p.Grade == match.Certain && g.hasEID(a) && g.hasEID(b) {
		p.Grade, p.Doubt = match.Possible, "the records have different EIDs"
	}
	pair, known := g.pairs[pairID(patient, candidate)]
	if !known {
		pair = Pair{ID: pairID(patient, candidate), Patient: patient, Candidate: candidate}
	}
	if pair.Status, pair.Match = Joined, &p.Result; p.Grade != match.Certain {
		pair.Status = Possible
	}
	return pair, pair.joins() || !g.between(a, b, Possible)
}

func (g *graph) between(a, b person, status string) bool {
	return slices.ContainsFunc(a.nodes, func(node string) bool {
		return slices.ContainsFunc(g.pairedWith(node, status), func(other string) bool { return slices.Contains(b.nodes, other) })
	})
}

func (g *graph) hasEID(p person) bool { return slices.ContainsFunc(p.nodes, g.isEID) }

// savePairs does not fail: a join holds in the index whether or not it is stored.
func (x *Index) savePairs(ctx context.Context, pairs []Pair) (stored bool) {
	var group errgroup.Group
	group.SetLimit(concurrency)
	for _, pair := range pairs {
		group.Go(func() error {
			_, err := x.savePair(ctx, pair)
			if err != nil && pair.joins() {
				x.debts.owe(pair.ID, []string{pair.Patient, pair.Candidate}, func(ctx context.Context, x *Index) error {
					_, err := x.savePair(ctx, pair)
					return err
				})
			}
			return err
		})
	}
	err := group.Wait()
	if err != nil {
		x.Log.Warn("a match of patient records could not be stored as a Person, and would not outlive the index", "error", err)
	}
	return err == nil
}

// Together returns the keys of the person who has the first Patient, and reports
// whether each of the others is that person's too, or is a duplicate that the
// gateway would join. The keys then include theirs.
func (x *Index) Together(ctx context.Context, first gjson.Result, others []gjson.Result) (keys []string, together bool, err error) {
	g := newGraph(x)
	var people []consentstore.Record
	for _, patient := range append([]gjson.Result{first}, others...) {
		g.learn(patient)
		people = append(people, consentstore.Record{Subject: []string{fhir.Key(patient)}})
	}
	if err := g.explore(ctx, people); err != nil {
		return nil, false, err
	}
	if len(others) > 0 {
		candidates, err := x.matcher.Among(ctx, match.Read(first), match.Stored, others)
		if err != nil {
			return nil, false, err
		}
		for _, c := range candidates {
			if pair, isNew := g.pairFor(proposal{first, c.Patient, c.Result}); isNew {
				g.learnPair(pair)
			}
		}
	}
	_, keys = g.cover(people[0], g.personOf(people[0]))
	return sortedSet(keys), !slices.ContainsFunc(others, func(other gjson.Result) bool { return !slices.Contains(keys, fhir.Key(other)) }), nil
}

// gather runs a few searches at a time, and collects what they find.
func gather[T any](ctx context.Context, keys []string, search func(context.Context, string) ([]T, error)) (all []T, err error) {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(concurrency)
	for _, key := range keys {
		group.Go(func() error {
			some, err := search(ctx, key)
			mu.Lock()
			defer mu.Unlock()
			all = append(all, some...)
			return err
		})
	}
	err = group.Wait()
	return all, err
}
