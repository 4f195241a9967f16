package policy

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

var today = time.Date(2025, 6, 15, 12, 0, 0, 0, time.UTC)

func engine(t testing.TB, o Options) *Engine {
	t.Helper()
	e, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

// who makes a caller from words: an actor has a / or a ?, and the rest are purposes.
func who(words string) *caller.Caller {
	c := &caller.Caller{Subject: "someone"}
	for word := range strings.FieldsSeq(words) {
		switch {
		case strings.ContainsAny(word, "/?"):
			c.Actors = append(c.Actors, word)
		case strings.Contains(word, "|"):
			c.Purposes = append(c.Purposes, word)
		default:
			c.Purposes = append(c.Purposes, terms.ActReason+"|"+word)
		}
	}
	return c
}

var shorthand = regexp.MustCompile(`(\w+)\(([^()]*)\)`)

// expand writes out shorthand such as purpose(TREAT HPAYMT) as the members of a Consent.
func expand(short string) string {
	short = strings.NewReplacer("PERMIT", `"type":"permit"`, "DENY", `"type":"deny"`, "nested[", `"provision":[`).Replace(short)
	return shorthand.ReplaceAllStringFunc(short, func(call string) string {
		parts := shorthand.FindStringSubmatch(call)
		name, words := parts[1], strings.Fields(parts[2])
		list := func(member, format string) string {
			var items []string
			for _, word := range words {
				system := terms.ActCode
				if name == "purpose" {
					system = terms.ActReason
				} else if terms.Level(word) > 0 {
					system = terms.Confidentiality
				}
				if s, code, ok := strings.Cut(word, "|"); ok && !strings.Contains(word, "?") {
					system, word = s, code
				}
				items = append(items, strings.NewReplacer("$S", system, "$W", word).Replace(format))
			}
			return fmt.Sprintf("%q:[%s]", member, strings.Join(items, ","))
		}
		switch name {
		case "purpose":
			return list("purpose", `{"system":"$S","code":"$W"}`)
		case "label":
			return list("securityLabel", `{"system":"$S","code":"$W"}`)
		case "class":
			return list("class", `{"system":"`+terms.ResourceTypes+`","code":"$W"}`)
		case "action", "code", "category":
			return list(name, `{"coding":[{"system":"$S","code":"$W"}]}`)
		case "actor":
			return list("actor", `{"role":{"coding":[{"code":"IRCP"}]},"reference":{"reference":"$W"}}`)
		case "author":
			return list("actor", `{"role":{"coding":[{"code":"AUT"}]},"reference":{"reference":"$W"}}`)
		case "rule":
			return `"policyRule":{` + list("coding", `{"system":"$S","code":"$W"}`) + `}`
		case "period", "dataPeriod":
			return strings.NewReplacer(`"start":"-",`, "", `,"end":"-"`, "").Replace(fmt.Sprintf(`%q:{"start":%q,"end":%q}`, name, words[0], words[1]))
		}
		return list("data", `{"meaning":"`+name+`","reference":{"reference":"$W"}}`)
	})
}

// consents indexes Consents given as a root provision, or as members of the
// Consent. One that starts with "joined " names another record of the person.
func consents(short ...string) (list []consentstore.Consent) {
	for i, text := range short {
		text, joined := strings.CutPrefix(text, "joined ")
		if strings.HasPrefix(text, "{") {
			text = `"provision":` + text
		}
		whole := `{"resourceType":"Consent","status":"active","scope":{"coding":[{"code":"patient-privacy"}]},` + expand(text) + `}`
		if !gjson.Valid(whole) {
			panic("not JSON: " + whole)
		}
		extracted, _ := terms.Extract(gjson.Parse(whole))
		list = append(list, consentstore.Consent{ID: fmt.Sprint("c", i), Terms: extracted, Named: !joined})
	}
	return list
}

// server is a Source that holds resources by Type/id.
type server map[string]scan.Resource

func (server) Bases() fhir.Bases { return fhir.Bases{"https://fhir.example.org/r4"} }

func (s server) Fetch(_ context.Context, reference string) (scan.Resource, bool, error) {
	r, ok := s[reference]
	return r, ok, nil
}

func (s server) add(t testing.TB, texts ...string) server {
	t.Helper()
	for _, text := range texts {
		doc, err := scan.Parse([]byte(text), 100)
		if err != nil {
			t.Fatal(err, text)
		}
		s[doc.Root().Key()] = doc.Root()
	}
	return s
}

// visible lists the ids of the resources of a type that a decision releases.
func (s server) visible(t testing.TB, e *Engine, d *Decision, resourceType string) (ids []string) {
	t.Helper()
	for _, r := range s {
		if r.Type() != resourceType {
			continue
		}
		released, err := e.Releases(t.Context(), d, r, s)
		if err != nil {
			t.Fatal(err)
		}
		if released {
			ids = append(ids, r.ID())
		}
	}
	slices.Sort(ids)
	return ids
}

func decide(t testing.TB, e *Engine, c *caller.Caller, list []consentstore.Consent, now time.Time) *Decision {
	t.Helper()
	d, err := e.Decide(t.Context(), c, Patient{}, list, now)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

// shared reads the files of the optional test data that match a pattern.
func shared(t testing.TB, pattern string) (texts []string) {
	t.Helper()
	names, _ := filepath.Glob(filepath.Join("../../../shared/data", pattern))
	if len(names) == 0 {
		t.Skipf("../shared/data/%s is not there", pattern)
	}
	for _, name := range names {
		data, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		texts = append(texts, string(data))
	}
	return texts
}
