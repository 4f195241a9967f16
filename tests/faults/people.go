package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/optout"
)

// A person is a number. Those below bystanders never opt out, and the rest do,
// in order. Each has a Patient, a second record that is linked to it, and an
// Observation on each.
type person int

const (
	bystanders = 20
	// ahead is how many people are on the server before their turn comes.
	ahead = 60
)

func (p person) id(kind string) string { return fmt.Sprintf("%s-%d", kind, p) }
func (p person) eid() string           { return strconv.Itoa(100000 + int(p)) }

// demographics are members of a Patient. No two people have the same birth date.
func (p person) demographics() string {
	random := rand.New(rand.NewPCG(uint64(p), 0))
	name := func() string {
		var letters []byte
		for range 4 {
			letters = append(letters, "bdfgklmnprstvz"[random.IntN(14)], "aeiou"[random.IntN(5)])
		}
		return strings.ToUpper(string(letters[:1])) + string(letters[1:])
	}
	born := time.Date(1920, 1, 1+int(p)*7919%36500, 0, 0, 0, 0, time.UTC)
	return fmt.Sprintf(`"name":[{"family":%q,"given":[%q]}],"gender":%q,"birthDate":%q`,
		name(), name(), []string{"female", "male"}[p%2], born.Format(time.DateOnly))
}

func (p person) identifier() string {
	return fmt.Sprintf(`{"system":%q,"value":%q}`, optout.DefaultEIDSystem, p.eid())
}

func (p person) resources() []string {
	const observation = `{"resourceType":"Observation","id":%q,"status":"final","code":{"text":"Pulse"},"subject":{"reference":"Patient/%s"}}`
	return []string{
		fmt.Sprintf(`{"resourceType":"Patient","id":%q,"identifier":[%s],%s}`, p.id("patient"), p.identifier(), p.demographics()),
		fmt.Sprintf(`{"resourceType":"Patient","id":%q,"link":[{"type":"seealso","other":{"reference":"Patient/%s"}}]}`, p.id("linked"), p.id("patient")),
		fmt.Sprintf(observation, p.id("pulse"), p.id("patient")),
		fmt.Sprintf(observation, p.id("linkedpulse"), p.id("linked")),
	}
}

var resourceID = regexp.MustCompile(`"id"\s*:\s*"(?:patient|linked|pulse|linkedpulse)-(\d+)"`)

// peopleIn goes by the bytes, so it also finds data in an error or in half an answer.
func peopleIn(body []byte) (people []person) {
	for _, match := range resourceID.FindAllSubmatch(body, -1) {
		n, _ := strconv.Atoi(string(match[1])) // they are digits
		people = append(people, person(n))
	}
	return people
}

// optOut is the person's request to opt out, in one of four ways.
func (p person) optOut() request {
	const consent = `{"resourceType":"Consent","id":%q,"status":"active","patient":%s,
		"scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},
		"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],
		"policy":[{"uri":"https://example.org/opt-out"}],"provision":{"type":"deny"}}`
	subject := `{"identifier":` + p.identifier() + `}`
	switch p % 4 {
	case 0:
		return request{http.MethodPost, "/optout", `{"identifier":[` + p.identifier() + `]}`}
	case 1:
		return request{http.MethodPost, "/optout", "{" + p.demographics() + "}"}
	case 2:
		subject = `{"reference":"Patient/` + p.id("patient") + `"}`
	}
	return request{http.MethodPut, "/fhir/Consent/" + p.id("consent"), fmt.Sprintf(consent, p.id("consent"), subject)}
}
