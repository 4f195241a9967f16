package validation

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const enforce = `
{"enforce": [
	{"resource": "Patient",
	 "profiles": [
		"http://a.test/one"]},
	{"resource": " Patient ", "profiles": ["http://a.test/two ", "http://a.test/one"]}
]}`

func read(t *testing.T, text string) (map[string][]string, error) {
	path := filepath.Join(t.TempDir(), "enforce.json")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return ReadEnforce(path)
}

func TestAnEnforceFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	windows := strings.ReplaceAll(enforce, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	for _, text := range []string{enforce, "\uFEFF" + windows, wide} {
		if got, err := read(t, text); err != nil || !slices.Equal(got["Patient"], []string{"http://a.test/one", "http://a.test/two"}) {
			t.Errorf("got %v, %v", got, err)
		}
	}
}

func TestAMalformedEnforceFileNamesTheLine(t *testing.T) {
	for _, c := range [][3]string{
		{`"Patient"`, `"patient"`, `line 3: "patient" is not an R4 resource type`},
		{`"profiles": [` + "\n", `"profile": [` + "\n", `line 4: "profile" is none of`},
		{`"http://a.test/one"]},`, `"one"]},`, `line 5: "one" is not the URL`},
		{`"http://a.test/one"]},`, `"http://a.test/one"]}`, `line 6: it is not JSON`},
		{`"resource": " Patient ", `, ``, `line 6: "resource" is missing`},
		{`"resource": " Patient ", `, `"profiles": [], `, `line 6: "profiles" is given twice`},
		{enforce, ``, `line 1: it is not JSON`},
	} {
		if _, err := read(t, strings.Replace(enforce, c[0], c[1], 1)); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("got %v, want %s", err, c[2])
		}
	}
}
