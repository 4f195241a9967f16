package indexer

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Written puts resources that were just written into the index. Once it has
// returned nil, the write holds on every node. Without the Store, that takes a
// little over MaxStaleness.
func (x *Index) Written(ctx context.Context, resources ...scan.Resource) error {
	if len(resources) == 0 {
		return nil
	}
	before := x.standing(ctx)
	return x.hold(ctx, resources, nil, before, x.put(ctx, resources))
}

// Notice is Written for resources that the caller has only read, and so
// promises nothing about other nodes.
func (x *Index) Notice(ctx context.Context, resources ...scan.Resource) error {
	if err := x.put(ctx, resources); !storeFailed(ctx, err) {
		return err
	}
	return nil
}

func (x *Index) put(ctx context.Context, resources []scan.Resource) error {
	var consents []consentstore.Record
	var people []gjson.Result
	for _, r := range resources {
		if r.Type() == "Consent" {
			consents = append(consents, x.recordOf(r.JSON()))
		} else if Follows(r.Type()) {
			people = append(people, r.JSON())
		}
	}
	// The subject goes in before the person is resolved. Then a Patient that
	// another node writes meanwhile either finds this Consent, or is found.
	if err := x.putSubjects(ctx, consents); err != nil {
		return unreachable(err)
	}
	return x.apply(ctx, consents, people, promptly)
}

// putSubjects stores Records whose person is not resolved yet. Each goes on naming
// the records that it named, or a permit would lapse in the meantime.
func (x *Index) putSubjects(ctx context.Context, consents []consentstore.Record) error {
	if len(consents) == 0 {
		return nil
	}
	ids := make([]string, len(consents))
	for i, record := range consents {
		ids[i] = record.ID
	}
	stored, err := x.Store.Get(ctx, ids)
	if err != nil {
		return err
	}
	consents = slices.Clone(consents)
	for i, record := range consents {
		if old := stored[record.ID]; slices.Equal(old.Subject, record.Subject) {
			consents[i].Named, consents[i].Decided = old.Named, old.Decided
		}
	}
	return x.Store.Put(ctx, consents)
}

// Refresh is Written for resources (Type/id) that it reads from the server, and
// that may be gone.
func (x *Index) Refresh(ctx context.Context, keys ...string) error {
	if len(keys) == 0 {
		return nil
	}
	before := x.standing(ctx)
	found, gone, err := x.refresh(ctx, keys)
	return x.hold(ctx, found, gone, before, err)
}

// refresh puts what the server has, or that it is gone, into the index. It returns
// both even if the Store fails.
func (x *Index) refresh(ctx context.Context, keys []string) (found []scan.Resource, gone []string, err error) {
	if len(keys) == 0 {
		return nil, nil, nil
	}
	ids := make([]string, len(keys))
	for i, key := range keys {
		_, ids[i], _ = strings.Cut(key, "/")
	}
	// A deletion is dated by what the index held before the read, so that it
	// cannot replace a Consent that is made anew after the read.
	before, storeErr := x.Store.Get(ctx, ids)
	var deleted []consentstore.Record
	for i, key := range keys {
		resource, err := x.Server.Read(ctx, key)
		if err == nil {
			found = append(found, resource)
			continue
		} else if !upstream.Absent(err) {
			return nil, nil, err
		}
		if gone = append(gone, key); strings.HasPrefix(key, "Consent/") {
			record := consentstore.Record{ID: ids[i], Version: before[ids[i]].Version}
			record.Version.Deleted = true
			deleted = append(deleted, record)
		}
	}
	if storeErr == nil {
		storeErr = x.Store.Put(ctx, deleted)
	}
	if storeErr != nil {
		return found, gone, unreachable(storeErr)
	}
	if err := x.put(ctx, found); err != nil {
		return found, gone, err
	}
	return found, gone, x.outlive(ctx, onlyPatients(gone))
}

// outlive stores in join records the identifiers of deleted Patients that
// Consents cover, since the index is the last to know them.
func (x *Index) outlive(ctx context.Context, deleted []string) error {
	ids, err := x.touched(ctx, deleted)
	if err != nil || len(ids) == 0 {
		return err
	}
	records, err := x.Store.Get(ctx, ids)
	if err != nil {
		return unreachable(err)
	}
	_, err = x.widen(ctx, slices.Collect(maps.Values(records)), nil, promptly)
	return err
}

// revive reports whether a Consent that the index holds as deleted is on the
// server after all, as when a replica that lagged answered a read with 404.
func (x *Index) revive(ctx context.Context, seen, gone consentstore.Record) (bool, error) {
	if !gone.Version.Deleted || seen.Terms == "" || seen.Version.Number != gone.Version.Number {
		return false, nil
	}
	key := "Consent/" + seen.ID
	consent, err := x.Server.Read(ctx, key)
	if upstream.Absent(err) {
		return false, nil
	}
	if err != nil || versionOf(consent.JSON()) != seen.Version {
		return false, err
	}
	x.Doubt(key) // it may be this read that lags
	return true, nil
}

// CatchUp brings in every change that can be seen now, deletions included. It
// follows a write that does not say what it changed.
func (x *Index) CatchUp(ctx context.Context, since time.Time) error {
	before := x.standing(ctx)
	_, err := newFeed(x).poll(ctx, since.Add(time.Duration(x.ahead.Load())))
	if err == nil && !x.hasHistory("Consent") {
		_, err = x.sweep(ctx, false)
	}
	if err != nil && (!storeFailed(ctx, err) || !x.hasHistory("Consent")) {
		return err
	}
	return sleep(ctx, x.rivalry(ctx, before, err))
}

// doubt is a write whose outcome is unknown.
type doubt struct {
	keys  []string
	until time.Time
}

// Doubt has resources read again for a while, after a write that may yet take
// effect. The change feed finds those whose id is not known.
func (x *Index) Doubt(keys ...string) {
	if len(keys) == 0 {
		return
	}
	select {
	case x.doubts <- doubt{keys, time.Now().Add(x.FeedOverlap)}:
	default: // the sweep remains
	}
}

func (x *Index) settleDoubts(ctx context.Context) {
	for range len(x.doubts) {
		d := <-x.doubts
		if _, _, err := x.refresh(ctx, d.keys); err != nil || time.Now().Before(d.until) {
			select {
			case x.doubts <- d:
			default:
			}
		}
	}
}
