package indexer

import (
	"context"
	"errors"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/terms"
)

func versionOf(resource gjson.Result) consentstore.Version {
	meta := resource.Get("meta")
	var version consentstore.Version
	if number, err := strconv.ParseInt(meta.Get("versionId").Str, 10, 64); err == nil {
		version.Number = number
	}
	if updated, err := time.Parse(time.RFC3339Nano, meta.Get("lastUpdated").Str); err == nil {
		version.Updated = updated.UnixMicro()
	}
	return version
}

// recordOf reads a Consent, and tells the operator what is wrong with it.
func (x *Index) recordOf(consent gjson.Result) consentstore.Record {
	record, problem := x.read(consent)
	if errors.Is(problem, errNoSubject) {
		x.Log.Warn("a Consent names no patient by reference or identifier, so it has no effect", "consent", record.ID)
	} else if problem != nil {
		x.Log.Warn("a Consent cannot be understood, so it withholds all of its patient's data", "consent", record.ID, "problem", problem)
	}
	return record
}

var errNoSubject = errors.New("no patient")

// read makes a Consent's Record, which covers its subject alone, so far.
func (x *Index) read(consent gjson.Result) (record consentstore.Record, problem error) {
	record = consentstore.Record{ID: strings.Clone(consent.Get("id").Str), Version: versionOf(consent)}
	text, problem := terms.Extract(consent)
	if text == "" {
		return record, nil
	}
	if record.Subject, record.Base = Subject(consent, x.Bases); len(record.Subject) == 0 {
		return record, errNoSubject
	}
	record.Terms = text
	return record, problem
}

// Subject is the sorted keys by which a Consent names its patient. The base is
// set if all it gives is an absolute URL that is not known to be local.
func Subject(consent gjson.Result, bases fhir.Bases) (keys []string, base string) {
	patient := consent.Get("patient")
	if key := fhir.IdentifierKey(patient.Get("identifier")); key != "" {
		keys = append(keys, key)
	}
	text := patient.Get("reference").Str
	for _, contained := range consent.Get("contained").Array() {
		if "#"+contained.Get("id").Str == text {
			keys = append(keys, fhir.IdentifierKeys(contained)...)
		}
	}
	ref, ok := fhir.ParseReference(text)
	switch key, byIdentifier := ref.IdentifierKey(); {
	case fhir.ValidID(text):
		keys = append(keys, "Patient/"+text) // the element can refer to nothing else
	case !ok || ref.Type != "Patient":
	case byIdentifier:
		keys = append(keys, key)
	case ref.ID != "" && bases.Local(ref.Base):
		keys = append(keys, ref.Key())
	case ref.ID != "" && len(keys) == 0:
		keys, base = []string{ref.Key()}, strings.Clone(ref.Base)
	}
	slices.Sort(keys)
	return slices.Compact(keys), base
}

// apply brings changed Consents, Patients and Persons into the index.
func (x *Index) apply(ctx context.Context, consents []consentstore.Record, people []gjson.Result, how effort) error {
	covered, err := x.widen(ctx, consents, people, how)
	if err != nil || x.matcher == nil {
		return err
	}
	return x.matchUp(ctx, people, covered, how)
}

// widen resolves the person of each Consent, and of those that changed Patients
// and Persons bear on, and returns their Patients.
func (x *Index) widen(ctx context.Context, consents []consentstore.Record, people []gjson.Result, how effort) (map[string]target, error) {
	g := newGraph(x)
	for _, resource := range people {
		g.learn(resource)
	}
	records, err := x.affected(ctx, consents, g.keys())
	if err != nil || len(records) == 0 {
		return nil, err
	}
	for _, resource := range how.recent {
		g.learn(resource)
	}
	if err := g.explore(ctx, records); err != nil {
		return nil, err
	}
	joins, covered := g.resolve(records, how.keep)
	if err := x.Store.Put(ctx, records); err != nil {
		return nil, unreachable(err)
	}
	x.keep(ctx, joins)
	return covered, nil
}

// resolve gives each Record the keys of its person. It returns the people's
// Patients, and the joins that are not yet stored: without keep, the obscure ones only.
func (g *graph) resolve(records []consentstore.Record, keep bool) (joins []join, covered map[string]target) {
	covered = map[string]target{}
	for i := range records {
		record := &records[i]
		p := g.personOf(*record)
		if keep || len(g.obscure) > 0 {
			if j, ok := g.unrecorded(*record, p); ok && (keep || j.obscure) {
				joins = append(joins, j)
			}
		}
		record.Named, record.Joined = g.cover(*record, p)
		// A recent decision that the server did not show may be one that its searches
		// lag behind, so the Store is left to uphold it. An old one has been deleted.
		if record.Decided < p.decided || time.Since(time.UnixMicro(record.Decided)) < g.x.FeedOverlap {
			record.Decided = p.decided
		}
		if notUnderstood(record.Terms) {
			record.Joined = append(record.Joined, problemKey(crc32.ChecksumIEEE([]byte(record.ID))))
		}
		record.Apart = slices.Collect(maps.Keys(p.apart))
		for _, node := range p.nodes {
			if patient, ok := g.patients[node]; ok && g.x.matcher != nil {
				blocks := match.Blocks(match.Read(patient))
				record.Joined = append(record.Joined, blocks...)
				covered[node] = target{patient, max(covered[node].mark, searchMark(*record, node, blocks))}
			}
		}
	}
	return joins, covered
}

// affected is the latest Record of each Consent that has changed, or that covers one of the keys.
func (x *Index) affected(ctx context.Context, consents []consentstore.Record, keys []string) ([]consentstore.Record, error) {
	pending := map[string]consentstore.Record{}
	for _, record := range consents {
		if other, ok := pending[record.ID]; !ok || !record.Version.Before(other.Version) {
			pending[record.ID] = record
		}
	}
	ids, err := x.touched(ctx, keys)
	if err != nil {
		return nil, err
	}
	stored, err := x.Store.Get(ctx, slices.AppendSeq(ids, maps.Keys(pending)))
	if err != nil {
		return nil, unreachable(err)
	}
	for id, record := range stored {
		other, ok := pending[id]
		if alive, err := x.revive(ctx, other, record); err != nil {
			return nil, err
		} else if alive {
			// A deletion outranks the version that it followed, and nothing later.
			other.Version.Updated = max(other.Version.Updated, record.Version.Updated+1)
			pending[id] = other
		} else if !ok || other.Version.Before(record.Version) {
			pending[id] = record
		} else if slices.Equal(record.Subject, other.Subject) {
			other.Joined, other.Decided = record.Keys(), record.Decided
			pending[id] = other
		}
	}
	return slices.Collect(maps.Values(pending)), nil
}

// touched is the ids of the Consents that cover any of the keys.
func (x *Index) touched(ctx context.Context, keys []string) ([]string, error) {
	var ids []string
	for some := range slices.Chunk(keys, 2000) {
		found, _, err := x.Store.Lookup(ctx, some)
		if err != nil {
			return nil, unreachable(err)
		}
		for _, consents := range found {
			for _, consent := range consents {
				ids = append(ids, consent.ID)
			}
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}
