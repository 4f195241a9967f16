package indexer

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A covered Patient's duplicates are searched for when a Consent or its
// demographics change. The Store remembers that for a week, after which a sweep
// has it done again, in case the change feed missed a record.
const searchedFor = 7 * 24 * time.Hour

// A target is a covered Patient, and the name under which a search for its duplicates is remembered.
type target struct {
	patient gjson.Result
	mark    string
}

// searchMark is greater for a later Consent. It holds the Consent because records
// that arrive between one and the next are not screened.
// A large index has one in memory for each Patient, so it is short.
func searchMark(record consentstore.Record, key string, blocks []string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %s %d %s", key, record.ID, record.Version.Number, strings.Join(blocks, "")))
	return hex.EncodeToString(append(binary.BigEndian.AppendUint64(nil, uint64(record.Version.Updated)), sum[:8]...))
}

// An effort is how much of the slower work one change of the index waits for.
type effort struct {
	// keep writes new joins to the FHIR server.
	keep bool
	// searches is for how many Patients duplicates are searched. The backlog has the rest.
	searches int
	// afresh searches again, since what arrived while there was no index was not screened.
	afresh bool
	// recent are Patients and Persons that are already in the index, and that
	// searches may not show yet. A new Consent may be about one of them.
	recent []gjson.Result
}

// promptly is for writes and the change feed, which a load of Consents must not make stale.
var promptly = effort{keep: true, searches: 16}

// searchFor searches for the duplicates of covered Patients, and notes which in searched.
func (x *Index) searchFor(ctx context.Context, covered map[string]target, searched map[string]string, how effort) ([]proposal, error) {
	var due []string
	for _, key := range slices.Sorted(maps.Keys(covered)) {
		if searched[key] != "" {
			continue
		}
		c := chore{covered[key].mark, how.afresh}
		if len(searched) >= how.searches {
			x.backlog.add(key, c)
		} else if needed, err := x.needed(ctx, c); err != nil {
			return nil, err
		} else if needed {
			due, searched[key] = append(due, key), c.mark
		}
	}
	return gather(ctx, due, func(ctx context.Context, key string) ([]proposal, error) {
		return x.duplicatesOf(ctx, covered[key].patient)
	})
}

func (x *Index) duplicatesOf(ctx context.Context, patient gjson.Result) (proposals []proposal, err error) {
	found, err := x.matcher.Find(ctx, match.Read(patient), match.Stored)
	if errors.Is(err, upstream.ErrUnsupported) {
		x.turnedDown("searches of Patient by birthdate or identifier", "duplicates are found only as they are written")
		return nil, nil
	}
	for _, c := range found.Candidates {
		if c.Key != fhir.Key(patient) {
			proposals = append(proposals, proposal{patient, c.Patient, c.Result})
		}
	}
	return proposals, err
}

func (x *Index) needed(ctx context.Context, c chore) (bool, error) {
	if c.afresh {
		return true, nil
	}
	done, err := x.Store.Mark(ctx, c.mark, 0)
	return !done, unreachable(err)
}

func (x *Index) markSearched(ctx context.Context, searched map[string]string) error {
	for _, mark := range searched {
		if _, err := x.Store.Mark(ctx, mark, searchedFor); err != nil {
			return unreachable(err)
		}
	}
	return nil
}

// A chore is a search for one Patient's duplicates that may be due.
type chore struct {
	mark   string
	afresh bool
}

// backlog holds chores by Patient, the newest first: a new Consent does not wait
// for a sweep's. It dies with the node, and the next sweep fills another's.
type backlog struct {
	mu     sync.Mutex
	order  []string
	chores map[string]chore
}

func (b *backlog) add(key string, c chore) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.chores == nil {
		b.chores = map[string]chore{}
	}
	key = strings.Clone(key) // or it could hold on to a whole page
	other, waiting := b.chores[key]
	if !waiting {
		b.order = append(b.order, key)
	}
	b.chores[key] = chore{c.mark, c.afresh || other.afresh}
}

func (b *backlog) take(n int) map[string]chore {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken, rest := map[string]chore{}, max(0, len(b.order)-n)
	for _, key := range b.order[rest:] {
		taken[key] = b.chores[key]
		delete(b.chores, key)
	}
	b.order = b.order[:rest]
	return taken
}

// workOffBacklog stops at a failure, or when chores start to come back. It waits
// for a large build, which its searches would slow, and which no node relies on yet.
func (x *Index) workOffBacklog(ctx context.Context) {
	for done := map[string]bool{}; ctx.Err() == nil && !x.hurrying.Load(); {
		chores := x.backlog.take(promptly.searches)
		again := len(chores) == 0
		for key := range chores {
			again, done[key] = again || done[key], true
		}
		var err error
		if !again {
			err = x.doChores(ctx, chores)
		}
		if !again && err == nil {
			continue
		}
		for key, c := range chores {
			x.backlog.add(key, c)
		}
		if err != nil && ctx.Err() == nil {
			x.Log.Warn("the search for duplicate patient records failed, and will be tried again", "error", err)
		}
		return
	}
}

func (x *Index) doChores(ctx context.Context, chores map[string]chore) error {
	due := map[string]chore{}
	for key, c := range chores {
		if needed, err := x.needed(ctx, c); err != nil {
			return err
		} else if needed {
			due[key] = c
		}
	}
	covered, err := x.targets(ctx, due)
	if err != nil {
		return err
	}
	return x.matchUp(ctx, nil, covered, effort{keep: true, searches: 4 * promptly.searches, afresh: true})
}

// targets reads the Patients of some chores.
func (x *Index) targets(ctx context.Context, chores map[string]chore) (map[string]target, error) {
	patients, err := x.readPatients(ctx, slices.Collect(maps.Keys(chores)))
	covered := map[string]target{}
	for key, patient := range patients {
		covered[key] = target{patient, chores[key].mark}
	}
	return covered, err
}
