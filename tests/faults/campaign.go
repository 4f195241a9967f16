package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"time"
)

// deck deals faults so that each comes up once before any comes up again.
type deck struct {
	random    *rand.Rand
	all, left []fault
	overlap   int
}

func (d *deck) shuffled() []fault {
	some := slices.Clone(d.all)
	d.random.Shuffle(len(some), func(i, j int) { some[i], some[j] = some[j], some[i] })
	return some
}

// deal returns the next fault, and perhaps others that break other parts.
func (d *deck) deal() []fault {
	if len(d.left) == 0 {
		d.left = d.shuffled()
	}
	hand, size := []fault{d.left[0]}, 1+d.random.IntN(d.overlap)
	d.left = d.left[1:]
	for _, f := range d.shuffled() {
		if len(hand) < size && !slices.ContainsFunc(hand, func(other fault) bool { return other.parts&f.parts != 0 }) {
			hand = append(hand, f)
		}
	}
	return hand
}

// row sums up the runs of one fault.
type row struct {
	runs, seen                               int
	released, withheld, acknowledged, failed int
	healing                                  time.Duration
}

func (w row) plus(r result) row {
	w.runs++
	if r.seen {
		w.seen++
	}
	w.released += r.during.released
	w.withheld += r.during.withheld
	w.acknowledged += r.during.acknowledged
	for _, count := range r.during.failures {
		w.failed += count
	}
	w.healing = max(w.healing, r.healing)
	return w
}

// campaign runs rounds of faults until the time is up or the rig does not heal.
func (r *rig) campaign(o options, out, progress io.Writer) (err error) {
	d := deck{random: rand.New(rand.NewPCG(o.seed, 2)), all: o.faults, overlap: o.overlap}
	rows, rounds, findings, began := map[string]row{}, 0, 0, time.Now()
	report := func() {
		some := r.ledger.takeFindings()
		findings += len(some)
		for _, finding := range some[:min(len(some), 10)] {
			fmt.Fprintln(progress, "\tFOUND", finding)
		}
	}
	for ; err == nil && (rounds == 0 || time.Since(began) < o.duration); rounds++ {
		hand, from := d.deal(), r.ledger.mark()
		var results []result
		results, err = r.round(hand...)
		for i, f := range hand {
			rows[f.name] = rows[f.name].plus(results[i])
		}
		fmt.Fprintf(progress, "%s %s: %s\n", from.at.Format(time.TimeOnly), names(hand, " + "), tally(r.ledger.since(from)))
		report()
	}
	if err == nil {
		err = r.verify()
		report()
	}

	fmt.Fprintln(out, "| Fault | Runs | Seen in full | Released | Withheld | Acknowledged | Failed | Longest healing |\n| --- | --- | --- | --- | --- | --- | --- | --- |")
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		w := rows[name]
		fmt.Fprintf(out, "| `%s` | %d | %d | %d | %d | %d | %d | %.1f s |\n", name, w.runs, w.seen, w.released, w.withheld, w.acknowledged, w.failed, w.healing.Seconds())
	}
	all := tally(r.ledger.since(mark{}))
	fmt.Fprintf(out, "\nSeed %d, %d rounds in %s: %d releases, %d answers withheld, %d opt-outs acknowledged, %d findings.\n",
		o.seed, rounds, time.Since(began).Round(time.Second), all.released, all.withheld, all.acknowledged, findings)
	switch {
	case r.ctx.Err() != nil:
		return errors.New("stopped before the last checks")
	case findings > 0:
		return errors.Join(fmt.Errorf("%d findings", findings), err)
	}
	return err
}
