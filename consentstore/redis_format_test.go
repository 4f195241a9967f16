package consentstore

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/consentgate/consentgate/internal/testrig"
)

func TestEveryTextIsUnpackedAsItWas(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	parts := append([]string{
		"0a1b2c3d-0000-4fff-8abc-0123456789ab", "0A1B2C3D-0000-4FFF-8ABC-0123456789AB", "AAAAAAAAAAA", "AAAAAAAAAAB",
		"A", "Q", "7", "-", "_", "=", "\n", "\r", "\x00", "é", "|", "abcd",
	}, phrases[:]...)
	for range 20_000 {
		text := ""
		for range random.IntN(5) {
			text += parts[random.IntN(len(parts))]
		}
		r := reader{rest: string(pack(nil, text)) + "next"}
		if got := unpack(r.packed()); got != text || r.rest != "next" || r.damaged {
			t.Fatalf("%q became %q, before %q", text, got, r.rest)
		}
	}
}

var sampleRecord = Record{
	ID: "0a1b2c3d-0000-4fff-8abc-0123456789ab", Version: Version{Number: 2, Updated: 300}, Terms: phrases[len(phrases)-1],
	Subject: []string{"Patient/1"}, Named: []string{"urn:x|1234"}, Joined: []string{"~AAAAAAAAAAE"}, Apart: []string{"Patient/22"}, Decided: 1,
}

// Nodes of two releases share an index, so a change here needs a new redisFormat.
func TestTheStoredFormatIsFixed(t *testing.T) {
	l := layOut(sampleRecord)
	got := hex.EncodeToString(fmt.Append(nil, redisFormat, l.items, l.pointers))
	const want = "76315b23af8d99f60000380040000a1b2c3d00004fff8abc0123456789ab0f0001220131012506787c3132333401610000000000000001012202323202ac02015d205b6090a2cdf1af8d99f620cc0992c3f0af8d99f620ec3ecf0ad3af8d99f65d"
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestARecordThatIsCutShortIsReportedAsDamaged(t *testing.T) {
	whole := encode(sampleRecord, false)
	for size := 3; size < len(whole); size++ {
		for _, cell := range []string{whole[:size], string([]byte{0, 0, byte(size)}) + whole[3:size]} {
			if _, _, err := findRecord(cell, sampleRecord.ID); !errors.Is(err, errDamaged) {
				t.Errorf("%q: %v", cell, err)
			}
		}
	}
}

// Each pair has one hash, as TestRedisAnswersAsMemoryDoes checks.
var (
	sameCell    = [2]string{"Patient/29577", "Patient/83476"}
	samePointer = [2]string{"urn:x|1448602", "urn:x|1684659"}
	sameID      = [2]string{"1277443", "1720490"}
)

func TestRedisAnswersAsMemoryDoes(t *testing.T) {
	if cellOf(sameCell[0]) != cellOf(sameCell[1]) ||
		!slices.Equal(appendHash(nil, samePointer[0]), appendHash(nil, samePointer[1])) ||
		!slices.Equal(appendHash(nil, idKey(sameID[0])), appendHash(nil, idKey(sameID[1]))) {
		t.Fatal("the hashes do not collide")
	}
	store, err := OpenRedis(RedisOptions{Address: testrig.StartRedis(t).URL + "?timeout=20s", Server: "server"})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	ids, patients, others := sameID[:], sameCell[:], samePointer[:]
	for i := range 40 {
		ids, patients = append(ids, fmt.Sprint("c", i)), append(patients, fmt.Sprint("Patient/", i))
	}
	for i := range 400 {
		others = append(others, fmt.Sprint("urn:x|", i))
	}
	random := rand.New(rand.NewPCG(3, 4))
	pick := func(from []string) string {
		if random.IntN(5) == 0 {
			return from[random.IntN(2)]
		}
		return from[random.IntN(len(from))]
	}
	some := func(most int) (keys []string) {
		for range random.IntN(most) {
			keys = append(keys, pick([][]string{patients, others, others}[random.IntN(3)]))
		}
		return keys
	}
	model := NewMemory()
	for round := range int64(60) {
		var records []Record
		for range 1 + random.IntN(10) {
			records = append(records, Record{
				ID: pick(ids), Version: Version{Number: round + 5 - random.Int64N(5), Updated: 1}, Terms: []string{"", "a", "b", "c"}[random.IntN(4)],
				Subject: append(some(2), pick(samePointer[:])), Named: some(3), Joined: some(30), Apart: some(9), Decided: random.Int64N(3),
			})
		}
		var answers [2][]any
		for i, s := range []Store{model, store} {
			errPut := s.Put(t.Context(), records)
			byPatient, _, errPatients := s.Lookup(t.Context(), patients)
			byAny, _, errAny := s.Lookup(t.Context(), slices.Concat(others, patients))
			stored, errGet := s.Get(t.Context(), ids)
			count, errCount := s.Count(t.Context())
			var inForce []string
			errEach := s.Each(t.Context(), func(id string) { inForce = append(inForce, id) })
			if err := errors.Join(errPut, errPatients, errAny, errGet, errCount, errEach); err != nil {
				t.Fatal(err)
			}
			slices.Sort(inForce)
			answers[i] = []any{byPatient, byAny, stored, count, inForce}
		}
		for i, want := range answers[0] {
			if !reflect.DeepEqual(answers[1][i], want) {
				t.Fatalf("round %d:\ngot  %v\nwant %v", round, answers[1][i], want)
			}
		}
	}
}
