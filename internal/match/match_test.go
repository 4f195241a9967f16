package match

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"unicode/utf16"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/upstream"
)

// person reads "Given Middle/Family/Suffix/date/sex", then further members as JSON.
func person(short string, members ...string) string {
	f := strings.Split(short, "/")
	return fmt.Sprintf(`{"resourceType":"Patient","id":"p",%s"name":[{"given":["%s"],"family":%q,"suffix":[%q]}],"birthDate":%q,"gender":%q}`,
		strings.Join(append(members, ""), ","), strings.ReplaceAll(f[0], " ", `","`), f[1], f[2], f[3], map[string]string{"m": "male", "f": "female"}[f[4]])
}

func withSSN(ssn string) string {
	return `"identifier":[{"system":"` + SSNSystem + `","value":"` + ssn + `"}]`
}

const (
	robert = "Robert/Nunez//1980-03-04/m"
	home   = `"address":[{"line":["12 Alder Street"],"city":"Towson","postalCode":"21204"}]`
	typed  = `"address":[{"line":["12 ALDER ST."],"city":"towson","postalCode":"21204-1100"}]`
	away   = `"address":[{"line":["907 Harbor Road"],"city":"Easton","postalCode":"21601"}]`
	policy = `"identifier":[{"system":"urn:insurer","value":"F1"}]`
	twin   = `"multipleBirthBoolean":true`
)

func serve(t *testing.T, handler http.Handler, o Options) *Matcher {
	t.Helper()
	var err error
	if o.Server, err = upstream.New(upstream.Options{Base: "http://sample/fhir", Proxy: upstream.Handler(handler)}); err != nil {
		t.Fatal(err)
	}
	return New(o)
}

func holding(t *testing.T, patients ...string) *sample.Server {
	t.Helper()
	server := sample.New(sample.Options{})
	for i, patient := range patients {
		if err := server.Put([]byte(strings.Replace(patient, `"id":"p"`, fmt.Sprintf(`"id":"p%d"`, i), 1))); err != nil {
			t.Fatal(err)
		}
	}
	return server
}

func read(patient string) Demographics { return Read(gjson.Parse(patient)) }

func TestSearchFindsAndGradesEachKindOfDifference(t *testing.T) {
	maiden := `{"resourceType":"Patient","id":"p","name":[{"given":["Ada"],"family":"Stone"},{"use":"maiden","family":"Quill"}],"birthDate":"1980-03-04"}`
	whole := `{"resourceType":"Patient","id":"p","name":[{"text":"Nunez, Robert"}],"birthDate":"1980-03-04"}`
	for name, c := range map[string]struct {
		stored, query     string
		submitted, joined Grade
	}{
		"name, date and sex alone":    {person(robert), person(robert), Certain, Possible},
		"an address spelt otherwise":  {person(robert, home), person(robert, typed), Certain, Certain},
		"an SSN with dashes":          {person(robert, withSSN("219-09-9999")), person(robert, withSSN("219099999")), Certain, Certain},
		"a placeholder SSN":           {person(robert, withSSN("999-99-9999")), person(robert, withSSN("999999999")), Certain, Possible},
		"a phone":                     {person(robert, `"telecom":[{"value":"+1 (410) 555-0142"}]`), person(robert, `"telecom":[{"value":"410.555.0142"}]`), Certain, Certain},
		"a move":                      {person(robert, home), person(robert, away), Certain, Possible},
		"a typo in the family name":   {person(robert), person("Robert/Nunze//1980-03-04/m"), Certain, Possible},
		"a typo in the given name":    {person(robert, home), person("Robret/Nunez//1980-03-04/m", home), Certain, Certain},
		"swapped names":               {person(robert, home), person("Nunez/Robert//1980-03-04/m", home), Certain, Certain},
		"accents":                     {person("Róbert/Núñez//1980-03-04/m", home), person("ROBERT/NUNEZ//1980-03-04/m", home), Certain, Certain},
		"a hyphenated name":           {person("Robert/Ortiz-Nunez//1980-03-04/m", home), person(robert, home), Certain, Certain},
		"a former name":               {maiden, person("Ada/Quill//1980-03-04/f"), Certain, Possible},
		"a name as text":              {whole, person(robert), Certain, Possible},
		"a new name at one address":   {person("Ada/Stone//1980-03-04/f", home), person("Ada/Quill//1980-03-04/f", home), Certain, Possible},
		"a nickname":                  {person(robert, home), person("Bob/Nunez//1980-03-04/m", home), Certain, Certain},
		"day and month exchanged":     {person(robert, home), person("Robert/Nunez//1980-04-03/m", home), Certain, Certain},
		"a near date and no more":     {person(robert), person("Robert/Nunez//1980-03-05/m"), Possible, Possible},
		"no date, but an SSN":         {person("Robert/Nunez///m", withSSN("219099999")), person(robert, withSSN("219099999")), Certain, Certain},
		"another SSN":                 {person(robert, withSSN("219099999")), person(robert, withSSN("078051120")), Possible, Possible},
		"another sex":                 {person(robert), person("Robert/Nunez//1980-03-04/f"), Possible, Possible},
		"a namesake":                  {person(robert, home), person("Robert/Nunez//1977-11-20/m", away), No, No},
		"twins":                       {person(robert, home), person("Martin/Nunez//1980-03-04/m", home), No, No},
		"twins with consecutive SSNs": {person(robert, home, withSSN("219099998")), person("Martin/Nunez//1980-03-04/m", home, withSSN("219099997")), No, No},
		"twins of two sexes":          {person("Daniel/Nunez//1980-03-04/m", home), person("Daniela/Nunez//1980-03-04/f", home), No, No},
		"twins that rhyme":            {person("Jayden/Nunez//1980-03-04/m", home), person("Kayden/Nunez//1980-03-04/m", home), Possible, Possible},
		"twins on one policy":         {person("Jayden/Nunez//1980-03-04/m", home, policy), person("Kayden/Nunez//1980-03-04/m", home, policy), Possible, Possible},
		"two sexes on one policy":     {person("Daniel/Nunez//1980-03-04/m", home, policy), person("Danielle/Nunez//1980-03-04/f", home, policy), Possible, Possible},
		"a known twin's near name":    {person("Marcus/Nunez//1980-03-04/m", home, twin), person("Markus/Nunez//1980-03-04/m", home), Possible, Possible},
		"twins by birth order":        {person(robert, home, `"multipleBirthInteger":1`), person(robert, home, `"multipleBirthInteger":2`), No, No},
		"parent and child":            {person(robert, home), person("Robert/Nunez//2008-09-17/m", home), No, No},
		"born on the father's day":    {person("Robert/Nunez/Sr/1960-03-04/m", home), person("Robert/Nunez Jr.//1980-03-04/m", home), No, No},
		"a child with a parent's SSN": {person(robert, home, withSSN("219099999")), person("Ada/Nunez//2008-09-17/f", home, withSSN("219099999")), Possible, Possible},
		"two unnamed babies":          {person("Baby/Nunez//2020-03-04/m", home), person("Baby/Nunez//2020-03-04/m", home), Possible, Possible},
	} {
		t.Run(name, func(t *testing.T) {
			m := serve(t, holding(t, c.stored), Options{})
			for standard, want := range map[Standard]Grade{Submitted: c.submitted, Stored: c.joined} {
				found, err := m.Find(t.Context(), read(c.query), standard)
				if err != nil {
					t.Fatal(err)
				}
				if got := append(found.Candidates, Candidate{Result: Result{Grade: No}})[0].Grade; got != want {
					t.Errorf("standard %d: got %s, want %s: %+v", standard, got, want, m.Compare(read(c.query), read(c.stored), standard))
				}
				if back := m.Compare(read(c.stored), read(c.query), standard); back.Grade != want {
					t.Errorf("standard %d, the other way round: got %+v, want %s", standard, back, want)
				}
			}
			if c.joined != No && !shares(Blocks(read(c.stored)), Blocks(read(c.query))) {
				t.Error("the records share no blocking key")
			}
		})
	}
}

// Blocks are kept in Redis, and a Digest on the FHIR server. If these change, so must
// the versions of those formats, or a new record would miss a person's earlier keys.
func TestStoredKeysAreThoseOfFormatOne(t *testing.T) {
	d := read(person(robert, home, withSSN("900-11-2233"), `"telecom":[{"system":"phone","value":"410-555-0134"}]`))
	d.Identifiers = append(d.Identifiers, Identifier{"urn:insurer", "F1"})
	if got := strings.Join(Blocks(d), " "); got != "~7NIS15ShXEU ~CG6zI0bfEdU ~M38xjuGd5gY ~UALai77VUVk ~YiENopTHvQI ~fdd58jw88r8 ~lmeNBaXKKBE ~nxtWQZCD9RY ~rGeqiEWVUQc" {
		t.Errorf("the blocks are %s", got)
	}
	odd := Demographics{Identifiers: []Identifier{{"urn:x", `é"1`}, {"urn:x", `a\b`}}}
	if got := strings.Join(Blocks(odd), " "); got != "~03W3zv8eBH4 ~F9QHIcwSi9Q" {
		t.Errorf("the blocks of identifiers that need escapes are %s", got)
	}
	if got := Digest(d); got != "07nZqDjCmpBN2oSidgf1po4I" {
		t.Errorf("the digest is %s", got)
	}
}

func TestReasonsAddUpToTheScore(t *testing.T) {
	got := New(Options{}).Compare(read(person(robert)), read(person("Bob/Nunez//1980-04-03/m")), Submitted)
	want := []Reason{{"given name", Nickname, 5}, {"family name", Same, 9}, {"birth date", Typo, 7}, {"sex", Same, 1}}
	if !slices.Equal(got.Reasons, want) || got.Score != 22 {
		t.Errorf("got %+v", got)
	}
}

func TestAnAddressSettlesAChoiceBetweenNamesakes(t *testing.T) {
	m := serve(t, holding(t, person(robert, away), person(robert, home)), Options{})
	for query, wantRivals := range map[string]int{person(robert): 1, person(robert, home): 0} {
		found, err := m.Find(t.Context(), read(query), Submitted)
		if best, rivals, ok := found.Best(); err != nil || !ok || len(rivals) != wantRivals || wantRivals == 0 && best.Key != "Patient/p1" {
			t.Errorf("%s: got %s and %d rivals, %v", query, best.Key, len(rivals), err)
		}
	}
}

func TestACrowdCostsBoundedQueriesAndGivesNoGuess(t *testing.T) {
	server := holding(t, append([]string{person(robert, home)}, slices.Repeat([]string{person("Rosa/Nutt//1980-03-04/f")}, 2000)...)...)
	var queries atomic.Int64
	m := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		queries.Add(1)
		server.ServeHTTP(w, r)
	}), Options{})
	found, err := m.Find(t.Context(), read(person(robert, home)), Submitted)
	if _, _, ok := found.Best(); err != nil || ok || !found.Crowded || queries.Load() != maxPages+2 {
		t.Errorf("chose: %v, crowded: %v, queries: %d, error: %v", ok, found.Crowded, queries.Load(), err)
	}
}

func TestSearchFallsBackOnTheBirthDateAlone(t *testing.T) {
	server := holding(t, person(robert))
	m := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Has("name") {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		server.ServeHTTP(w, r)
	}), Options{})
	if found, err := m.Find(t.Context(), read(person(robert)), Submitted); err != nil || len(found.Candidates) != 1 {
		t.Errorf("got %+v, %v", found, err)
	}
}

func TestServerMatchTakesTheServersGrades(t *testing.T) {
	entry := func(id, grade string) string {
		return fmt.Sprintf(`{"resource":{"resourceType":"Patient","id":%q},"search":{"extension":[{"url":%q,"valueCode":%q}]}}`, id, gradeExtension, grade)
	}
	m := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.Method != http.MethodPost || r.URL.Path != "/fhir/Patient/$match" ||
			gjson.GetBytes(body, `parameter.#(name=="resource").resource.name.0.family`).Str != "Nunez" {
			t.Errorf("got %s %s %s", r.Method, r.URL, body)
		}
		fmt.Fprintf(w, `{"resourceType":"Bundle","entry":[%s,%s,%s]}`, entry("a", "probable"), entry("b", "certain"), entry("c", "certainly-not"))
	}), Options{UseServer: true})
	found, err := m.Find(t.Context(), read(person(robert)), Submitted)
	if best, rivals, ok := found.Best(); err != nil || !ok || best.Key != "Patient/b" || len(rivals) != 0 || len(found.Candidates) != 2 {
		t.Errorf("got %+v, %v", found, err)
	}
}

func load(t *testing.T, content string) (Nicknames, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "names.csv")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return LoadNicknames(path)
}

func TestNicknameFilesAreReadAsPeopleSaveThem(t *testing.T) {
	wide := "\xff\xfe"
	for _, unit := range utf16.Encode([]rune("ignacio\tnacho\r\n")) {
		wide += string([]byte{byte(unit), byte(unit >> 8)})
	}
	for _, content := range []string{
		"ignacio,iggy,nacho", "name1,relationship,name2\nignacio,has_nickname,nacho,checked\n", "\uFEFFIgnácio ; \"Nacho\" \r\n;;\r\n", wide,
		"Our nicknames\n\nname,nickname\rignacio,nacho\r",
	} {
		n, err := load(t, content)
		if err != nil || !n.Related("nacho", "ignacio") || !n.Related("bob", "robert") || n.Related("name", "nickname") || n.Related("iggy", "nacho") || n.Related("ignacio", "checked") {
			t.Errorf("%q: %v", content, err)
		}
	}
	for content, want := range map[string]string{
		"": "no nicknames", "a,b\nignacio\n": "line 2", "jos\xe9,pepe": "UTF-8",
		strings.Repeat("a,b\n", maxNicknameFile/4+1): "limit",
	} {
		if _, err := load(t, content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", content, err, want)
		}
	}
}
