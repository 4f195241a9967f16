package indexer

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
)

// Covered reads the Patients of everyone whom the index has under one of the keys.
// Without an index, blocking keys give the Patients that searches may not show yet.
func (x *Index) Covered(ctx context.Context, keys []string) ([]gjson.Result, error) {
	store := x.Store
	_, status, err := store.Lookup(ctx, nil)
	if distrust := x.distrust(status, err); distrust != nil && !slices.ContainsFunc(keys, isIdentifier) {
		recent, err := x.recent(ctx)
		if err != nil {
			return nil, undecided(ctx, distrust, err)
		}
		var patients []string
		for _, patient := range recent.patientsMentioning(keys) {
			patients = append(patients, fhir.Key(patient))
		}
		return x.Patients(ctx, patients)
	} else if distrust != nil {
		if store, err = x.partOfIndex(ctx, keys); err != nil {
			return nil, undecided(ctx, distrust, err)
		}
	}
	under, err := patientsUnder(ctx, store, [][]string{keys})
	if err != nil {
		return nil, err
	}
	return x.Patients(ctx, under[0])
}

// Patients reads those of the Patients that exist, in order of their keys.
func (x *Index) Patients(ctx context.Context, keys []string) (patients []gjson.Result, err error) {
	found, err := x.readPatients(ctx, keys)
	for _, key := range slices.Sorted(maps.Keys(found)) {
		patients = append(patients, found[key])
	}
	return patients, err
}

// patientsUnder is, for each list of keys, the Patients covered by a Consent that covers one of them.
func patientsUnder(ctx context.Context, store consentstore.Store, lists [][]string) ([][]string, error) {
	found, _, err := store.Lookup(ctx, slices.Concat(lists...))
	if err != nil {
		return nil, unreachable(err)
	}
	ids := make([][]string, len(lists))
	for i, keys := range lists {
		for _, key := range keys {
			for _, consent := range found[key] {
				ids[i] = append(ids[i], consent.ID)
			}
		}
		ids[i] = sortedSet(ids[i])
	}
	records, err := store.Get(ctx, sortedSet(slices.Concat(ids...)))
	if err != nil {
		return nil, unreachable(err)
	}
	patients := make([][]string, len(lists))
	for i := range lists {
		for _, id := range ids[i] {
			patients[i] = append(patients[i], onlyPatients(records[id].Keys())...)
		}
		patients[i] = sortedSet(patients[i])
	}
	return patients, nil
}

func sortedSet(keys []string) []string {
	slices.Sort(keys)
	return slices.Compact(keys)
}

func (x *Index) readPatients(ctx context.Context, keys []string) (map[string]gjson.Result, error) {
	var ids []string
	for _, key := range keys {
		ids = append(ids, strings.TrimPrefix(key, "Patient/"))
	}
	g := newGraph(x)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(concurrency)
	for some := range slices.Chunk(sortedSet(ids), fhir.MaxOrList) {
		group.Go(func() error { return g.read(ctx, some) })
	}
	err := group.Wait()
	return g.patients, err
}
