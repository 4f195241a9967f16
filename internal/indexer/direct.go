package indexer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	// A direct look-up waits this long for its turn, and takes this long in all.
	directWait  = 5 * time.Second
	directLimit = 20 * time.Second
	// An inquiry takes in this many resources, and ten more for each key.
	directResources = 5000
)

var (
	errDirectOff  = errors.New("direct look-ups are turned off")
	errDirectBusy = errors.New("too many direct look-ups are under way")
	errTooMany    = errors.New("the FHIR server's searches return too much")
	errRivals     = errors.New("two matches rule each other out, and the index has yet to choose")
)

// lookUpDirectly is Lookup without the Store. It builds the part of the index that
// the keys lead to, in memory and by the same rules.
func (x *Index) lookUpDirectly(ctx context.Context, keys []string) (map[string][]consentstore.Consent, error) {
	part, err := x.partOfIndex(ctx, keys)
	if err != nil {
		return nil, err
	}
	found, _, err := part.Lookup(ctx, keys)
	return found, err
}

func (x *Index) partOfIndex(ctx context.Context, keys []string) (consentstore.Store, error) {
	part := consentstore.NewMemory()
	return part, x.inquire(ctx, func(ctx context.Context, q *inquiry) error {
		if len(keys) == 0 {
			return nil
		}
		x.mirror.lookups.Add(1)
		records, err := q.run(ctx, keys)
		if err != nil {
			return err
		}
		if q.rivals {
			return errRivals
		}
		q.g.resolve(records, false)
		if err := q.verify(ctx, records); err != nil {
			return err
		}
		return part.Put(ctx, records)
	})
}

// An inquiry finds the Consents that could cover some keys, and their people.
type inquiry struct {
	x      *Index
	g      *graph
	recent *recent
	copy   *consentCopy
	// consents has those that are not in force too, with their subjects.
	consents map[string]consentstore.Record
	// nodes are the records of all the people that it has come to.
	nodes     []string
	done      map[[2]string]bool
	proposals []proposal
	// pairs and joins are those that the index has yet to store.
	pairs []Pair
	joins []join
	// rivals is set if the people depend on the order in which matches are joined.
	rivals bool
}

func (x *Index) newInquiry(r *recent) *inquiry {
	g := newGraph(x)
	g.recent = r
	return &inquiry{x: x, g: g, recent: r, copy: r.copy, consents: map[string]consentstore.Record{}, done: map[[2]string]bool{}}
}

// first reports whether a step is yet to be taken for a key, and notes that it now is.
func (q *inquiry) first(step, key string) bool {
	done := q.done[[2]string{step, key}]
	q.done[[2]string{step, key}] = true
	return !done
}

// inquire runs an inquiry that sees every write acknowledged before it was called.
func (x *Index) inquire(ctx context.Context, run func(context.Context, *inquiry) error) error {
	if x.NoDirect {
		return errDirectOff
	}
	ctx, cancel := context.WithTimeout(ctx, directLimit)
	defer cancel()
	recent, err := x.surveyed(ctx)
	if err != nil {
		return err
	}
	select {
	case x.slots <- struct{}{}:
		defer func() { <-x.slots }()
	case <-time.After(directWait):
		return errDirectBusy
	case <-ctx.Done():
		return ctx.Err()
	}
	return run(ctx, x.newInquiry(recent))
}

// run goes from the keys to their people, and on to those people's duplicates and
// Consents, until nothing is new. It returns the Consents in force.
func (q *inquiry) run(ctx context.Context, keys []string) ([]consentstore.Record, error) {
	q.g.limit = directResources + 10*len(keys)
	for from := slices.Clone(keys); ; {
		if err := q.g.explore(ctx, []consentstore.Record{{Subject: from}}); err != nil {
			return nil, err
		}
		nodes := walk(from, nil, q.g.joinedTo)
		if len(nodes) == len(q.nodes) {
			break
		}
		q.nodes = nodes
		if err := q.findConsents(ctx, nodes); err != nil {
			return nil, err
		}
		if err := q.recall(ctx, nodes); err != nil {
			return nil, err
		}
		if err := q.findDuplicates(ctx, nodes); err != nil {
			return nil, err
		}
		if err := q.findLinkers(ctx, nodes); err != nil {
			return nil, err
		}
		if err := q.findByNumber(ctx, keys); err != nil {
			return nil, err
		}
		for _, record := range append(q.inForce(), q.copy.covers.trails(nodes)...) {
			from = append(from, record.Keys()...)
		}
		for _, p := range q.proposals {
			from = append(from, fhir.Key(p.candidate))
		}
		from = sortedSet(from)
	}
	records := q.inForce()
	allowed := slices.DeleteFunc(slices.Clone(q.proposals), func(p proposal) bool { return !q.wouldJoin(p) })
	for q.joinDuplicates(records); q.joinRecords(records); {
		q.joinDuplicates(records)
	}
	q.rivals = slices.ContainsFunc(allowed, func(p proposal) bool {
		return !q.wouldJoin(p) && !slices.Contains(q.g.personWith(fhir.Key(p.covered)).nodes, fhir.Key(p.candidate))
	})
	return records, nil
}

// findConsents finds those that name one of the records, by id or by an identifier.
func (q *inquiry) findConsents(ctx context.Context, nodes []string) error {
	var subjects, patients []string
	for key := range q.g.withIdentifiers(nodes) {
		if !q.first("consents", key) {
			continue
		}
		subjects = append(subjects, key)
		if _, value, ok := strings.Cut(key, "|"); ok {
			subjects = append(subjects, "|"+value)
		} else if id, ok := strings.CutPrefix(key, "Patient/"); ok && fhir.ValidID(id) {
			patients = append(patients, key)
		}
	}
	found := q.x.mirror.copied(q.copy, subjects)
	for _, key := range subjects {
		for _, id := range q.recent.bySubject[key] {
			found = append(found, q.recent.consents[id].Record)
		}
	}
	searched, err := q.searchConsents(ctx, "patient", patients, subjects)
	if err != nil {
		return err
	}
	return q.take(ctx, append(found, searched...))
}

func (q *inquiry) searchConsents(ctx context.Context, param string, values, subjects []string) (found []consentstore.Record, err error) {
	err = q.x.Server.SearchAny(ctx, "Consent", param, values, func(r scan.Resource) error {
		if record := q.x.withSubject(r.JSON()); slices.ContainsFunc(record.Subject, func(key string) bool { return slices.Contains(subjects, key) }) {
			found = append(found, record)
		}
		return q.g.count()
	})
	return found, err
}

// take keeps the current version of each Consent. A search may have shown an old
// one, and without history only a read shows a deletion.
func (q *inquiry) take(ctx context.Context, records []consentstore.Record) error {
	for _, record := range records {
		if _, known := q.consents[record.ID]; known {
			continue
		}
		if c, changed := q.recent.consents[record.ID]; changed && c.gone {
			record.Terms = ""
		} else if changed && !c.Version.Before(record.Version) {
			record = c.Record
		}
		if !q.x.hasHistory("Consent") {
			switch current, err := q.x.Server.Read(ctx, "Consent/"+record.ID); {
			case upstream.Absent(err):
				record.Terms = ""
			case err != nil:
				return err
			case !versionOf(current.JSON()).Before(record.Version):
				record = q.x.withSubject(current.JSON())
			}
		}
		q.consents[record.ID] = record
	}
	return nil
}

// findByNumber is for a key that is the number of an opt-out, and that comes
// without the opt-out's patient. Few servers can search for it.
func (q *inquiry) findByNumber(ctx context.Context, keys []string) error {
	numbers := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !isOptOutNumber(key) })
	for _, record := range q.consents {
		numbers = slices.DeleteFunc(numbers, func(key string) bool { return slices.Contains(record.Subject, key) })
	}
	var tokens []string
	for _, number := range numbers {
		tokens = append(tokens, fhir.Token(number))
	}
	found, err := q.searchConsents(ctx, "patient:identifier", tokens, numbers)
	if err != nil {
		return fmt.Errorf("an opt-out cannot be found by its number: %w", err)
	}
	return q.take(ctx, found)
}
