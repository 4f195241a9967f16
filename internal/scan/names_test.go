package scan

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// spellings has a row for each name. Some begin as others do, and some hold what
// would be JSON if it were not escaped.
var spellings = [][]string{
	{`"reference"`, `"\u0072eference"`},
	{`"references"`}, {`"a"`, `"\u0061"`}, {`"ab"`}, {`""`}, {`"é"`, `"\u00e9"`},
	{`"a\":"`}, {`"a\":\"x\",\"ab"`},
	{`"twentyLettersInAName"`}, {`"twentyLettersInAName1"`}, {`"twentyLettersInAName2"`},
	{`"twentyLettersInAName12"`}, {`"twentyLettersInAName13"`},
}

// objects makes JSON, and knows what a scan must find in it.
type objects struct {
	*rand.Rand
	repeats    bool
	references []string
}

func (o *objects) object(holder string, depth int) string {
	var members []string
	var names []int
	for range o.IntN(5) {
		name := o.IntN(1 + o.IntN(len(spellings)))
		if slices.Contains(names, name) {
			if o.IntN(8) > 0 {
				continue
			}
			o.repeats = true
		}
		names = append(names, name)
		value := `"x"`
		switch choice := o.IntN(4); {
		case name == 0:
			o.references = append(o.references, holder)
		case choice == 0 && depth < 4:
			value = o.object(spellings[name][0], depth+1)
		case choice == 1 && depth < 4:
			value = "[[" + o.object(spellings[name][0], depth+1) + "]," + o.object(spellings[name][0], depth+1) + "]"
		}
		members = append(members, spellings[name][o.IntN(len(spellings[name]))]+[]string{":", ":", ": ", " :"}[o.IntN(4)]+value)
	}
	return "{" + strings.Join(members, ",") + "}"
}

func checkObject(t *testing.T, random *rand.Rand, before string) (repeats bool) {
	t.Helper()
	o := objects{Rand: random}
	text := `{"before":[` + before + `],"a":` + o.object(`"a"`, 0) + "}"
	doc, err := Parse([]byte(text), 50)
	if text = text[len(before):]; o.repeats != (err != nil) || err != nil && !strings.Contains(err.Error(), "repeated member") {
		t.Fatalf("%s: got %v, where a name repeats: %t", text, err, o.repeats)
	}
	if err == nil {
		var got []string
		for ref := range doc.Root().References {
			got = append(got, fmt.Sprintf("%q", ref.Element()))
		}
		slices.Sort(got)
		if slices.Sort(o.references); !slices.Equal(got, o.references) {
			t.Fatalf("%s: references under %q, want %q", text, got, o.references)
		}
		doc.Release()
	}
	return o.repeats
}

func TestEarlierTextsDoNotChangeAScan(t *testing.T) {
	random, refusals := rand.New(rand.NewPCG(1, 2)), 0
	for range 5000 {
		if checkObject(t, random, "") {
			refusals++
		}
	}
	if refusals < 200 || refusals > 4000 {
		t.Errorf("%d of 5000 texts had a repeat", refusals)
	}
}

func TestNamesAreCheckedPastWhatAScannerKeeps(t *testing.T) {
	var filler []string
	for i := range 20 {
		filler = append(filler, fmt.Sprintf(`{"%d%s":0}`, i, strings.Repeat("n", maxLearnt/16)))
	}
	random, before := rand.New(rand.NewPCG(3, 4)), strings.Join(filler, ",")
	for range 200 {
		checkObject(t, random, before)
	}
}

func TestAScannerKeepsNoMoreThanItsLimit(t *testing.T) {
	objects := make([]string, 2*maxLearnt/shapeSize)
	for i := range objects {
		objects[i] = fmt.Sprintf(`{"m%d":0}`, i)
	}
	for range 10 { // since a pool may drop any scanner
		mustParse(t, "["+strings.Join(objects, ",")+"]")
		if s := scanners.Get().(*scanner); s.learnt > maxLearnt || len(s.after)*shapeSize > maxLearnt {
			t.Fatalf("the next scanner has %d shapes, and counts %d bytes", len(s.after), s.learnt)
		}
	}
}

func TestKeptNamesOutliveTheirText(t *testing.T) {
	for i := range 10 {
		first := fmt.Appendf(nil, `{"outlives%d":0}`, i)
		if _, err := Parse(first, 50); err != nil {
			t.Fatal(err)
		}
		clear(first)
		if _, err := Parse(fmt.Appendf(nil, `{"outlives%d":0,"outlives%[1]d":0,"a name to make the text long enough":0}`, i), 50); err == nil {
			t.Fatal("a repeated name was accepted")
		}
	}
}

func TestBytesPastTheEndAreNotRead(t *testing.T) {
	whole := []byte(bundle)
	for n := range len(whole) {
		mustParse(t, bundle).Release()
		_, err := Parse(whole[:n], 50)
		if e, ok := errors.AsType[*Error](err); !ok || e.Offset > n {
			t.Fatalf("the first %d bytes gave %v", n, err)
		}
	}
}
