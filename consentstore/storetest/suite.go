// Package storetest is the test suite that every consentstore.Store passes.
package storetest

import (
	"errors"
	"fmt"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
)

// Run runs the suite. Each call of open returns an empty Store.
func Run(t *testing.T, open func(t *testing.T) consentstore.Store) {
	for name, test := range map[string]func(fixture){
		"is incomplete until advanced":              incompleteUntilAdvanced,
		"finds a Consent under each of its keys":    findsUnderEachKey,
		"keeps the newer version":                   keepsNewer,
		"takes a Consent made anew after deletion":  takesRecreated,
		"never uncovers a key of the same subject":  keepsKeys,
		"moves a Consent that changes its subject":  movesSubject,
		"drops the keys that a recorder set apart":  dropsKeysApart,
		"locks all of the names or none":            locksAllOrNone,
		"merges concurrent writers":                 mergesWriters,
		"looks up thousands of keys":                looksUpMany,
		"gives the lease to one holder":             leasesToOne,
		"shares the first value until it runs out":  sharesFirst,
		"refuses a lease of another generation":     refusesOtherGeneration,
		"keeps the later cursor of two overlapping": keepsLaterCursor,
		"counts the Consents in force":              counts,
		"remembers a mark until it runs out":        marks,
		"shows a Put to every later look-up":        showsPutAtOnce,
	} {
		t.Run(name, func(t *testing.T) { test(fixture{t, open(t)}) })
	}
}

type fixture struct {
	*testing.T
	store consentstore.Store
}

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) equal(got, want any) {
	f.Helper()
	if !reflect.DeepEqual(got, want) {
		f.Fatalf("got %+v, want %+v", got, want)
	}
}

func (f fixture) put(records ...consentstore.Record) {
	f.Helper()
	f.must(f.store.Put(f.Context(), records))
}

// covers is the terms under a key, with a tilde before those that do not name it.
func (f fixture) covers(key string) (terms string) {
	f.Helper()
	found, _, err := f.store.Lookup(f.Context(), []string{key})
	f.must(err)
	for _, consent := range found[key] {
		if !consent.Named {
			terms += "~"
		}
		terms += consent.Terms
	}
	return terms
}

func (f fixture) lease(holder string, ttl time.Duration) consentstore.Lease {
	f.Helper()
	lease, err := f.store.Lease(f.Context(), holder, ttl)
	f.must(err)
	return lease
}

func (f fixture) status() consentstore.Status {
	f.Helper()
	_, status, err := f.store.Lookup(f.Context(), nil)
	f.must(err)
	return status
}

func record(version int64, terms string, subject ...string) consentstore.Record {
	return consentstore.Record{
		ID: "c", Version: consentstore.Version{Number: version, Updated: version * 1000}, Terms: terms, Subject: subject,
	}
}

func incompleteUntilAdvanced(f fixture) {
	f.put(record(1, "deny", "Patient/1"))
	lease := f.lease("a", time.Minute)
	f.equal(f.status().Complete, false)
	time.Sleep(20 * time.Millisecond)
	f.must(f.store.Advance(f.Context(), lease, "here"))
	if status := f.status(); !status.Complete || status.Age < 19*time.Millisecond {
		f.Fatalf("the age must count from the lease: %+v", status)
	}
	f.equal(f.lease("b", time.Minute).Cursor, "here")
}

func findsUnderEachKey(f fixture) {
	odd := "urn:x|a b\n\"é%"
	first := record(1, "a\nb", "Patient/1")
	first.ID, first.Base, first.Named, first.Joined = "a 1", "https://x/fhir", []string{odd}, []string{"Patient/2"}
	f.put(record(1, "c", "Patient/2"), first)
	f.equal([]string{f.covers("Patient/1"), f.covers(odd), f.covers("Patient/2"), f.covers("Patient/3")},
		[]string{"a\nb", "a\nb", "~a\nbc", ""})
	got, err := f.store.Get(f.Context(), []string{"a 1", "unknown"})
	f.must(err)
	f.equal(got, map[string]consentstore.Record{"a 1": first})
}

func keepsNewer(f fixture) {
	f.put(record(2, "two", "Patient/1"), record(1, "one", "Patient/1"))
	f.equal(f.covers("Patient/1"), "two")

	skewed := record(3, "three", "Patient/1")
	skewed.Version.Updated = 1
	f.put(skewed, record(2, "two", "Patient/1"))
	f.equal(f.covers("Patient/1"), "three")

	f.put(record(4, ""), record(3, "three", "Patient/1"))
	f.equal(f.covers("Patient/1"), "")
	f.must(f.store.Each(f.Context(), func(id string) { f.Errorf("%s is not in force", id) }))
}

func takesRecreated(f fixture) {
	deleted := record(5, "")
	deleted.Version.Deleted = true
	f.put(record(5, "old", "Patient/1"))
	f.put(deleted)
	f.put(record(5, "old", "Patient/1"))
	f.equal(f.covers("Patient/1"), "")

	anew := record(1, "new", "Patient/1")
	anew.Version.Updated = 6000
	f.put(anew)
	f.put(deleted)
	f.equal(f.covers("Patient/1"), "new")
}

func keepsKeys(f fixture) {
	wide := record(1, "one", "mrn|1")
	wide.Named, wide.Joined = []string{"Patient/1"}, []string{"Patient/2"}
	f.put(wide)
	f.put(record(2, "two", "mrn|1"))
	f.equal([]string{f.covers("Patient/1"), f.covers("Patient/2")}, []string{"~two", "~two"})
}

func movesSubject(f fixture) {
	wide := record(1, "one", "Patient/1")
	wide.Joined = []string{"Patient/2"}
	f.put(wide)
	f.put(record(2, "two", "Patient/3"))
	f.equal([]string{f.covers("Patient/1"), f.covers("Patient/2"), f.covers("Patient/3")}, []string{"", "", "two"})
}

func mergesWriters(f fixture) {
	var writers sync.WaitGroup
	for i := range 20 {
		writers.Go(func() {
			r := record(1, "deny", "Patient/0")
			r.Joined = []string{fmt.Sprint("mrn|", i)}
			if err := f.store.Put(f.Context(), []consentstore.Record{r}); err != nil {
				f.Error(err)
			}
		})
	}
	writers.Wait()
	for i := range 20 {
		f.equal(f.covers(fmt.Sprint("mrn|", i)), "~deny")
	}
}

func looksUpMany(f fixture) {
	var keys []string
	var records []consentstore.Record
	for i := range 10_000 {
		keys = append(keys, fmt.Sprint("Patient/", i))
		if i%4 == 3 {
			records = append(records, consentstore.Record{ID: fmt.Sprint(i), Terms: "deny", Subject: keys[i : i+1]})
		}
	}
	f.put(records...)
	found, _, err := f.store.Lookup(f.Context(), keys)
	f.must(err)
	f.equal(len(found), len(records))
	f.equal(found["Patient/9999"], []consentstore.Consent{{ID: "9999", Terms: "deny", Named: true}})
	ids := map[string]bool{}
	f.must(f.store.Each(f.Context(), func(id string) { ids[id] = true }))
	f.equal(len(ids), len(records))
}

func leasesToOne(f fixture) {
	f.equal([]bool{f.lease("a", time.Minute).Held, f.lease("b", time.Minute).Held}, []bool{true, false})
	f.lease("b", 0)
	f.equal([]bool{f.lease("b", time.Minute).Held, f.lease("a", time.Minute).Held}, []bool{false, true})
	f.lease("a", 0)
	f.equal(f.lease("b", time.Millisecond).Held, true)
	time.Sleep(5 * time.Millisecond)
	f.equal(f.lease("a", time.Minute).Held, true)
}

func sharesFirst(f fixture) {
	share := func(name string, value []byte, ttl time.Duration) string {
		got, err := f.store.Share(f.Context(), name, value, ttl)
		f.must(err)
		return string(got)
	}
	f.equal([]string{share("n", nil, 0), share("n", []byte("a"), time.Minute), share("n", []byte("b"), time.Minute), share("n", nil, 0)},
		[]string{"", "a", "a", "a"})
	share("brief", []byte("a"), 10*time.Millisecond)
	time.Sleep(20 * time.Millisecond)
	f.equal(share("brief", nil, 0), "")
}

func refusesOtherGeneration(f fixture) {
	lease := f.lease("a", time.Minute)
	lease.Generation += "x"
	f.equal(errors.Is(f.store.Advance(f.Context(), lease, "here"), consentstore.ErrLost), true)
	f.equal(f.status().Complete, false)
}

func keepsLaterCursor(f fixture) {
	early := f.lease("a", time.Minute)
	time.Sleep(5 * time.Millisecond)
	f.must(f.store.Advance(f.Context(), f.lease("a", time.Minute), "late"))
	f.must(f.store.Advance(f.Context(), early, "early"))
	f.equal(f.lease("a", time.Minute).Cursor, "late")
}

func dropsKeysApart(f fixture) {
	with := func(decided int64, apart []string, joined ...string) consentstore.Record {
		return consentstore.Record{ID: "c", Terms: "T", Subject: []string{"Patient/a"}, Joined: joined, Apart: apart, Decided: decided}
	}
	f.put(with(0, nil, "Patient/b", "Patient/c"))
	f.put(with(5, []string{"Patient/b"}))
	f.equal(f.covers("Patient/b"), "")
	f.equal(f.covers("Patient/c"), "~T")

	// A node that has not heard of the decision still adds other keys.
	f.put(with(0, nil, "Patient/b", "Patient/d"))
	f.equal(f.covers("Patient/b"), "")
	f.equal(f.covers("Patient/d"), "~T")

	f.put(with(6, nil, "Patient/b"))
	f.put(with(5, []string{"Patient/b"}))
	f.equal(f.covers("Patient/b"), "~T")
}

func locksAllOrNone(f fixture) {
	lock := func(holder string, ttl time.Duration, names ...string) bool {
		got, err := f.store.Lock(f.Context(), names, holder, ttl)
		f.must(err)
		return got
	}
	f.equal(lock("one", time.Minute, "a", "b"), true)
	f.equal(lock("two", time.Minute, "c", "b"), false)
	f.equal(lock("three", time.Minute, "c"), true)
	lock("two", 0, "a", "b")
	f.equal(lock("two", time.Minute, "a"), false)
	lock("one", 0, "a")
	f.equal(lock("two", time.Minute, "a"), true)

	f.equal(lock("one", time.Millisecond, "b"), true)
	time.Sleep(20 * time.Millisecond)
	f.equal(lock("two", time.Minute, "a", "b"), true)
}

func counts(f fixture) {
	count := func() int {
		n, err := f.store.Count(f.Context())
		f.must(err)
		return n
	}
	f.equal(count(), 0)
	f.put(OptOut(1), record(1, "one", "Patient/1", "Patient/2"), record(2, "two", "Patient/1"), OptOut(1))
	f.equal(count(), 2)
	f.put(record(3, ""), record(4, ""))
	f.equal(count(), 1)
}

func marks(f fixture) {
	mark := func(name string, ttl time.Duration) bool {
		had, err := f.store.Mark(f.Context(), name, ttl)
		f.must(err)
		return had
	}
	f.equal([]bool{mark("a", 0), mark("a", time.Hour), mark("a", 0), mark("a", time.Hour), mark("b", 0)}, []bool{false, false, true, true, false})
	mark("brief", 10*time.Millisecond)
	time.Sleep(20 * time.Millisecond)
	f.equal(mark("brief", 0), false)
}

func showsPutAtOnce(f fixture) {
	var nodes sync.WaitGroup
	for node := range 8 {
		nodes.Go(func() {
			for i := range 15 {
				r := OptOut(100*node + i)
				key := r.Subject[i%2]
				before, _, errBefore := f.store.Lookup(f.Context(), []string{key})
				errPut := f.store.Put(f.Context(), []consentstore.Record{r})
				after, _, errAfter := f.store.Lookup(f.Context(), []string{key})
				if err := errors.Join(errBefore, errPut, errAfter); err != nil || len(before) != 0 || len(after[key]) != 1 || after[key][0].ID != r.ID {
					f.Errorf("before %v, after %v: %v", before, after, err)
				}
			}
		})
	}
	nodes.Wait()
}
