package indexer

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/consentstore/storetest"
)

func TestATableGivesEachKeyItsOwnNamesOnce(t *testing.T) {
	some, others, long := newTable(), newTable(), strings.Repeat("n", 300)
	for i := range 5000 {
		some.add(fmt.Sprint("name", i), fmt.Sprint("key", i), fmt.Sprint("key", i))
	}
	others.add(long, "key7")
	others.add("name7", "key7", "new")
	some.addAll(others)
	for key, want := range map[string][]string{"key7": {"name7", long}, "new": {"name7"}, "key4999": {"name4999"}, "name7": nil} {
		if got := some.get(key); !slices.Equal(got, want) {
			t.Errorf("%s has %q, want %q", key, got, want)
		}
	}
	if want := 2*5000 + 3; some.size() != want {
		t.Errorf("%d entries, want %d", some.size(), want)
	}
}

// BenchmarkCovers measures what a node remembers of a plain opt-out. Give it a -benchtime such as 1000000x.
func BenchmarkCovers(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	c, before := covers{newTable()}, heap()
	for i := 0; b.Loop(); i++ {
		c.note(storetest.OptOut(i))
	}
	b.ReportMetric((heap()-before)/float64(b.N), "bytes/opt-out")
	b.ReportMetric(float64(c.size())/float64(b.N), "entries/opt-out")
}
