package indexer

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/scan"
)

// A direct look-up goes from a record to its Consents, and not every join can be
// found from that side: the link may be one that no search finds, or be gone, or
// the searches of matching may lead the other way only. So each node remembers the
// keys that each Consent has covered. A look-up that meets one of them follows the
// Consent to its person, and refuses if that does not lead back to the key.

var errUnsure = errors.New("a Consent may cover a record by a link or an identifier that has been removed")

// covers is what a node remembers. Its table has, under
//
//	a key, or a blocking key   the Consents and trails that have covered it, by coverName
//	patientsOf + coverName     the Patients that one of those has covered
//	the mark of a target       searchedName, once its duplicates have been searched for
type covers struct{ *table }

const (
	patientsOf   = "\x01"
	searchedName = "searched"
)

// coverName changes with the subject, since a Consent's cover then starts anew.
func coverName(record consentstore.Record) string {
	return fmt.Sprintf("%08x%s", crc32.ChecksumIEEE([]byte(strings.Join(record.Subject, " "))), record.ID)
}

func consentID(coverName string) string { return coverName[min(8, len(coverName)):] }

// note remembers Records whose person has been resolved.
func (c covers) note(records ...consentstore.Record) {
	for _, record := range records {
		if record.Terms == "" {
			continue
		}
		name, keys := coverName(record), record.Keys()
		c.add(name, keys...)
		for _, key := range keys {
			if isPatient(key) {
				c.add(key, patientsOf+name)
			}
		}
	}
}

// patients is those that the named Consents have covered.
func (c covers) patients(names ...string) (keys []string) {
	for _, name := range names {
		keys = append(keys, c.get(patientsOf+name)...)
	}
	return onlyPatients(keys)
}

// recall takes in the Consents that have covered any of the keys.
func (q *inquiry) recall(ctx context.Context, keys []string) error {
	var ids []string
	for _, name := range q.copy.covers.get(keys...) {
		if _, known := q.consents[consentID(name)]; !known && q.first("recall", consentID(name)) {
			ids = append(ids, consentID(name))
		}
	}
	var found []consentstore.Record
	err := q.x.Server.ReadAll(ctx, "Consent", ids, func(r scan.Resource) error {
		found = append(found, q.x.withSubject(r.JSON()))
		return q.g.count()
	})
	if err != nil {
		return err
	}
	return q.take(ctx, found)
}

// verify fails if the index may have more Consents for the inquiry's people than
// the resolved Records give them.
func (q *inquiry) verify(ctx context.Context, records []consentstore.Record) error {
	resolved, edited := map[string]consentstore.Record{}, map[string]int64{}
	for _, record := range records {
		resolved[coverName(record)] = record
	}
	settles := func(name, key string) bool {
		return slices.Contains(resolved[name].Keys(), key) || slices.Contains(resolved[name].Apart, key)
	}
	for _, node := range q.nodes {
		edited[node] = q.copy.since
		for _, name := range q.copy.covers.get(node) {
			if resolved[name].Terms != "" && !settles(name, node) {
				return errUnsure
			}
		}
	}
	losses, err := q.g.losses(ctx, edited)
	if err != nil {
		return err
	}
	for _, l := range losses {
		names, err := q.joinedThrough(ctx, l)
		if err != nil {
			return err
		}
		for _, patient := range onlyPatients(q.g.personWith(l.node).nodes) {
			if slices.ContainsFunc(names, func(name string) bool { return !settles(name, patient) }) {
				return errUnsure
			}
		}
	}
	return nil
}

// joinedThrough is the Consents that covered a record by a key that it has lost, by coverName.
func (q *inquiry) joinedThrough(ctx context.Context, l loss) (names []string, err error) {
	if err := q.recall(ctx, []string{l.key}); err != nil {
		return nil, err
	}
	covering := q.copy.covers.get(l.key)
	for _, record := range q.inForce() {
		if !slices.Contains(covering, coverName(record)) || inForceSince(record) > l.until {
			continue
		}
		if err := q.g.explore(ctx, []consentstore.Record{record}); err != nil {
			return nil, err
		}
		if l.joining || slices.Contains(q.g.personOf(record).nodes, l.key) {
			names = append(names, coverName(record))
		}
	}
	return names, nil
}

// inForce is the inquiry's Consents that are, with the Patients that they have covered.
func (q *inquiry) inForce() []consentstore.Record {
	records := slices.DeleteFunc(slices.Collect(maps.Values(q.consents)), func(r consentstore.Record) bool { return r.Terms == "" })
	for i, record := range records {
		records[i].Joined = q.copy.covers.patients(coverName(record))
	}
	return records
}
