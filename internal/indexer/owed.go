package indexer

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/upstream"
)

const (
	owedName = "joins-owed"
	// Past maxDebts the node owes anyway, and a sweep comes upon the rest again.
	maxDebts = 10_000
)

var errJoinsOwed = errors.New("the index holds joins of patient records that could not be stored as Persons")

// A debt is paid through the Index of the day, since a reload may bring new credentials.
type debt func(context.Context, *Index) error

// debts are the joins that a direct look-up could miss, and that the FHIR server
// has not taken. While any node has one, no node that has heard of it answers directly.
type debts struct {
	mu    sync.Mutex
	own   map[string]debt
	heard time.Time // when the Store last told of any node's, or zero
}

func (d *debts) owe(name string, store debt) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.own) < maxDebts {
		d.own[name] = store
	}
}

func (d *debts) check() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.own) > 0 || !d.heard.IsZero() {
		return errJoinsOwed
	}
	return nil
}

// payDebts stores what this node owes, tells the others if it cannot, and hears of theirs.
func (x *Index) payDebts(ctx context.Context) {
	d := x.debts
	d.mu.Lock()
	own := maps.Clone(d.own)
	d.mu.Unlock()
	var word []byte
	for name, store := range own {
		if err := store(ctx, x); err != nil && !errors.Is(err, upstream.ErrConflict) {
			word = []byte{1}
			break
		}
		d.mu.Lock()
		delete(d.own, name)
		d.mu.Unlock()
	}
	word, err := x.Store.Share(ctx, owedName, word, x.MaxStaleness)
	d.mu.Lock()
	defer d.mu.Unlock()
	// The word lapses for a moment before it is given again.
	if word != nil {
		d.heard = time.Now()
	} else if err == nil && time.Since(d.heard) > x.MaxStaleness {
		d.heard = time.Time{}
	}
}
