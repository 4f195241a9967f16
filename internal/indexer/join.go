package indexer

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A join record is a Person on the FHIR server. It keeps a person's records
// and identifiers together after the links and identifiers that joined them are
// edited away, and after the index is lost. Records are only ever added: a
// rejected Pair overrules those that hold both of its Patients.
const (
	joinFormat   = "join-v1"
	joinSystem   = "urn:consentgate:join"   // a digest of the members, so that a join is stored once
	memberSystem = "urn:consentgate:member" // a Patient that is not on the server, and so cannot be linked
)

type join struct {
	present, absent, identifiers []string
	// obscure is set if a direct look-up could not find the join without its record.
	obscure bool
}

// unrecorded returns the join to store, if the Consent's cover rests on
// anything that an edit of a Patient could take away, or has taken away.
func (g *graph) unrecorded(record consentstore.Record, p person) (join, bool) {
	recorded, current := map[string]bool{}, map[string]bool{}
	for _, key := range g.kept(record, p) {
		recorded[key] = true
	}
	var j join
	for _, node := range p.nodes {
		for _, key := range p.without(g.identifiers[node]) {
			current[key] = true
		}
		if _, exists := g.identifiers[node]; isPatient(node) && exists {
			j.present = append(j.present, node)
		} else if isPatient(node) {
			j.absent = append(j.absent, node)
		}
	}
	fragile := slices.Concat(j.present, j.absent)
	if len(fragile) == 0 {
		return join{}, false
	}
	for _, key := range p.without(record.Keys()) {
		if isIdentifier(key) && !current[key] {
			fragile = append(fragile, key)
		}
		if isIdentifier(key) {
			current[key] = true
		}
	}
	if !slices.ContainsFunc(fragile, func(key string) bool { return !recorded[key] }) {
		return join{}, false
	}
	for key := range current {
		j.identifiers = append(j.identifiers, key)
	}
	for _, keys := range [][]string{j.present, j.absent, j.identifiers} {
		slices.Sort(keys)
	}
	evident := g.withIdentifiers(walk(record.Subject, p.apart, g.joinedTo))
	j.obscure = slices.ContainsFunc(fragile, func(key string) bool { return !evident[key] }) ||
		slices.ContainsFunc(p.nodes, func(node string) bool { return g.obscure[node] })
	return j, true
}

// keep stores joins. A failure loses nothing yet: the index holds the join, and
// the next sweep tries again. One that direct look-ups need is owed meanwhile.
func (x *Index) keep(ctx context.Context, joins []join) {
	var err error
	seen := map[string]bool{}
	for _, j := range joins {
		digest, body := j.person()
		if seen[digest] {
			continue
		}
		seen[digest] = true
		store := func(ctx context.Context, x *Index) error {
			condition := url.Values{"identifier": {joinSystem + "|" + digest}}.Encode()
			_, err := x.Server.Save(ctx, upstream.Request{
				Method: http.MethodPost, URL: "Person", Header: http.Header{"If-None-Exist": {condition}}, Body: body,
			})
			return err
		}
		if err == nil {
			err = store(ctx, x)
		}
		if err != nil && j.obscure {
			x.debts.owe(digest, slices.Concat(j.present, j.absent), store)
		}
	}
	if err != nil {
		x.Log.Warn("a join of patient records could not be stored as a Person, and would not outlive the index", "error", err)
	}
}

func (j join) person() (digest string, body []byte) {
	type object = map[string]any
	digest = fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "%q%q%q", j.present, j.absent, j.identifiers)))
	identifiers := []object{{"system": joinSystem, "value": digest}}
	for _, key := range j.absent {
		identifiers = append(identifiers, object{"system": memberSystem, "value": key})
	}
	for _, key := range j.identifiers {
		system, value, _ := strings.Cut(key, "|")
		identifier := object{"value": value}
		if system != "" {
			identifier["system"] = system
		}
		identifiers = append(identifiers, identifier)
	}
	person := object{
		"resourceType": "Person",
		"meta":         object{"tag": []object{{"system": fhir.RecordSystem, "code": joinFormat}}},
		"identifier":   identifiers,
	}
	var links []object
	for _, key := range j.present {
		links = append(links, object{"target": object{"reference": key}})
		person["link"] = links
	}
	body, _ = json.Marshal(person) // strings always encode
	return digest, body
}
