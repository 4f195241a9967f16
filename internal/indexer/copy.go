package indexer

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
)

const (
	// sweepsPerCopy is how many sweep intervals a copy is kept by the feed alone.
	sweepsPerCopy = 4
	// entriesPerConsent is how many entries the covers may have for each Consent of CopySize.
	entriesPerConsent = 200
)

var (
	errNoCopy   = errors.New("this node has not yet read its copy of the Consents")
	errCopyFull = errors.New("there are more Consents than direct_copy_size allows this node's copy")
)

// A consentCopy is what a direct look-up cannot search for: the Consents in force
// that a search by patient may not find, and what every Consent has covered.
// The mirror's lock guards records, bySubject and surveyed.
type consentCopy struct {
	records   map[string]consentstore.Record
	bySubject map[string][]string
	covers    covers
	surveyed  time.Time // when the poll began whose leads were last surveyed
	// since is when the covers last had all that the index did, in Unix microseconds
	// by the server's clock. It is zero if this node has never reached the index.
	since int64
	// blind is set if the index could not be reached while the copy was read.
	blind bool
}

func (c *consentCopy) exceeds(size int) bool {
	return len(c.records) > size || c.covers.size()/entriesPerConsent >= size
}

// isOptOutNumber recognises the random identifier in the gateway's own opt-outs.
func isOptOutNumber(key string) bool {
	_, value, _ := strings.Cut(key, "|")
	return strings.HasPrefix(value, "OPTOUT^") && len(value) == len("OPTOUT^")+19
}

// searchable reports whether Consent?patient=Patient/id finds a Consent by each
// key that can lead to it. The number of an opt-out is on no Patient.
func searchable(consent gjson.Result, record consentstore.Record) bool {
	reference := consent.Get("patient.reference").Str
	return slices.Contains(record.Subject, reference) && !slices.ContainsFunc(record.Subject, func(key string) bool {
		return key != reference && (!isOptOutNumber(key) || fhir.RecordFormat(consent) == "")
	})
}

func (c *consentCopy) put(record consentstore.Record, searchable bool) {
	if old, ok := c.records[record.ID]; ok && record.Version.Before(old.Version) {
		return
	}
	c.drop(record.ID)
	if record.Terms == "" || searchable {
		return
	}
	c.records[record.ID] = record
	for _, key := range record.Subject {
		c.bySubject[key] = append(c.bySubject[key], record.ID)
	}
}

func (c *consentCopy) drop(id string) {
	for _, key := range c.records[id].Subject {
		if c.bySubject[key] = slices.DeleteFunc(c.bySubject[key], func(other string) bool { return other == id }); len(c.bySubject[key]) == 0 {
			delete(c.bySubject, key)
		}
	}
	delete(c.records, id)
}

// readCopy reads all Consents. It takes what they cover from the index, and where
// that cannot be trusted from the FHIR server too.
func (x *Index) readCopy(ctx context.Context) error {
	c := &consentCopy{records: map[string]consentstore.Record{}, bySubject: map[string][]string{}, covers: covers{newTable()}}
	old, _ := x.mirror.current()
	if old != nil {
		c.since = old.since
	}
	count, trusted := 0, true
	began, err := x.eachConsent(ctx, func(page []gjson.Result) error {
		var records []consentstore.Record
		var ids []string
		for _, consent := range page {
			if record, _ := x.read(consent); record.Terms != "" {
				c.put(record, searchable(consent, record))
				records, ids = append(records, record), append(ids, record.ID)
			}
		}
		generation := x.generation(ctx)
		indexed, err := x.Store.Get(ctx, ids)
		c.covers.note(slices.Collect(maps.Values(indexed))...)
		if c.blind = c.blind || err != nil; err != nil || !x.stillTrusted(ctx, generation) {
			trusted = false
			since := c.since
			if err == nil {
				since = never
			}
			small := count+len(page) <= smallBuild
			err := newGraph(x).study(ctx, c.covers, records, since, small)
			if err == nil && small {
				err = x.searchUnsearched(ctx, c.covers, smallBuildSearches)
			}
			if err != nil {
				return err
			}
		}
		if count += len(page); c.exceeds(x.CopySize) {
			return errCopyFull
		}
		return nil
	})
	if err != nil && !errors.Is(err, errCopyFull) {
		return err
	}
	if !c.blind {
		c.since = began.Add(-x.FeedOverlap).UnixMicro()
	}
	if err == nil && old != nil && (!trusted || x.Trusted(ctx) != nil) {
		c.covers.addAll(old.covers.table)
	}
	if err = cmp.Or(x.install(ctx, c, began, err), err); err == nil && old == nil {
		x.Log.Info("read this node's copy, so it can do without the index", "consents", count)
	}
	return err
}
