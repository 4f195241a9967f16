package indexer

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	// owedName is shared in the Store. Its value is Patients' keys, one to a line.
	owedName = "joins-owed"
	// Past maxDebts a sweep comes upon the rest again.
	maxDebts = 10_000
)

// A debt is paid through the Index of the day, since a reload may bring new credentials.
type debt func(context.Context, *Index) error

// debts are the joins that the FHIR server has not taken, and that a direct look-up
// could not find there. No feed shows them, so the other nodes are told.
type debts struct {
	mu       sync.Mutex
	own      map[string]debt
	incurred int      // how many there have been
	untold   []string // their Patients
	heard    string   // the last word from the Store
}

func (d *debts) owe(name string, patients []string, store debt) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, owed := d.own[name]; owed {
		return
	}
	if d.incurred++; len(d.own) < maxDebts {
		d.own[name] = store
	}
	if len(d.untold) < maxDebts {
		d.untold = append(d.untold, patients...)
	}
}

func (d *debts) count() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.incurred
}

// payDebts stores what this node owes, until the server refuses again.
func (x *Index) payDebts(ctx context.Context) {
	d := x.debts
	d.mu.Lock()
	own := maps.Clone(d.own)
	d.mu.Unlock()
	for name, store := range own {
		if err := store(ctx, x); err != nil && !errors.Is(err, upstream.ErrConflict) {
			return
		}
		d.mu.Lock()
		delete(d.own, name)
		d.mu.Unlock()
	}
}

// tellDebts gives the Patients of new debts to every node as a lead, and hears of
// the others'. The Store holds one node's word at a time, for long enough that all hear it.
func (x *Index) tellDebts(ctx context.Context) {
	d := x.debts
	d.mu.Lock()
	untold := slices.Clone(d.untold)
	d.mu.Unlock()
	var own []byte
	if len(untold) > 0 {
		own = []byte(strings.Join(untold, "\n"))
	}
	shared, err := x.Store.Share(ctx, owedName, own, x.MaxStaleness)
	if err != nil {
		return
	}
	word := string(shared)
	d.mu.Lock()
	news := word != "" && word != d.heard
	if d.heard = word; word == string(own) && len(d.untold) >= len(untold) {
		d.untold = d.untold[len(untold):]
	}
	d.mu.Unlock()
	if m := x.mirror; news {
		m.mu.Lock()
		defer m.mu.Unlock()
		for key := range strings.SplitSeq(word, "\n") {
			if m.copy != nil {
				m.leads[owedName+" "+key] = lead{keys: []string{key}, seen: time.Now()}
			}
		}
	}
}
