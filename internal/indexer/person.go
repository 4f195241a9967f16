package indexer

import (
	"context"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// concurrency bounds the queries that one piece of index work has under way.
const concurrency = 4

// graph is what has been learnt about which records are one person. Its nodes
// are Patient/id and Person/id. It takes facts from each resource itself, never
// from the fact that a search returned it.
type graph struct {
	x           *Index
	mu          sync.Mutex
	identifiers map[string][]string // of each node that is known to exist
	holders     map[string][]string // of each identifier
	links       map[string][]string // in both directions
	own         map[string]bool     // the gateway's own Person records
	obscure     map[string]bool     // the nodes with a link that a search may not find
	asked       map[string]bool
	patients    map[string]gjson.Result
	persons     map[string]gjson.Result // other than the gateway's join records and Pairs
	pairs       map[string]Pair         // by ID
	paired      map[string][]string     // the IDs of each Patient's Pairs
	// A direct look-up makes up for searches that lag with what is recent, and
	// limits how many resources they may return.
	recent         *recent
	limit, visited int
}

func newGraph(x *Index) *graph {
	return &graph{
		x: x, identifiers: map[string][]string{}, holders: map[string][]string{},
		links: map[string][]string{}, own: map[string]bool{}, asked: map[string]bool{},
		patients: map[string]gjson.Result{}, persons: map[string]gjson.Result{},
		pairs: map[string]Pair{}, paired: map[string][]string{}, obscure: map[string]bool{},
	}
}

func isIdentifier(key string) bool { return strings.Contains(key, "|") }

func isPatient(key string) bool { return strings.HasPrefix(key, "Patient/") && !isIdentifier(key) }

func onlyPatients(keys []string) []string {
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !isPatient(key) })
}

// isRecord recognises one of the gateway's records in any version of its format, so
// that going back to an earlier release undoes no join.
func isRecord(resource gjson.Result, format string) bool {
	return strings.HasPrefix(fhir.RecordFormat(resource), strings.TrimRight(format, "0123456789"))
}

func (g *graph) isEID(key string) bool {
	return g.x.EIDSystem != "" && strings.HasPrefix(key, g.x.EIDSystem+"|")
}

func add(to map[string][]string, key, value string) {
	if !slices.Contains(to[key], value) {
		to[key] = append(to[key], value)
	}
}

// learn takes in a Patient or a Person.
func (g *graph) learn(resource gjson.Result) {
	g.mu.Lock()
	defer g.mu.Unlock()
	node := fhir.Key(resource)
	if isPatient(node) {
		if g.patients[node].Raw == resource.Raw { // as when the search for its EID finds it again
			return
		}
		g.patients[node] = resource
	} else if isRecord(resource, pairFormat) {
		if pair, ok := readPair(resource); ok {
			g.learnPair(pair)
		}
		return
	}
	link := func(other string) {
		add(g.links, node, other)
		add(g.links, other, node)
	}
	if _, known := g.identifiers[node]; !known {
		g.identifiers[node] = nil
	}
	g.own[node] = !isPatient(node) && isRecord(resource, joinFormat)
	if !isPatient(node) && !g.own[node] {
		g.persons[node] = resource
	}
	for _, key := range fhir.IdentifierKeys(resource) {
		switch system, value, _ := strings.Cut(key, "|"); {
		case system == memberSystem && g.own[node]:
			link(value)
		case system != joinSystem:
			add(g.identifiers, node, key)
			add(g.holders, key, node)
			add(g.holders, "|"+value, node) // a Consent that gives no system may mean any
		}
	}
	for _, path := range []string{"link.other", "link.target"} {
		fhir.Walk(resource, path, func(target gjson.Result) {
			text, other := target.Get("reference").Str, ""
			ref, ok := g.x.Bases.Resolve(text)
			if ok && ref.Type == "Patient" {
				other = ref.Key()
			} else if key := fhir.IdentifierKey(target.Get("identifier")); key != "" && !ok {
				other = key
			} else if key, ok := ref.IdentifierKey(); ok && ref.Type == "Patient" {
				other = key
			} else {
				return
			}
			if link(other); other != text {
				g.obscure[node] = true
			}
		})
	}
}

func (g *graph) learnPair(p Pair) {
	if other, known := g.pairs[p.ID]; !known || p.outranks(other) {
		g.pairs[p.ID] = p
	}
	add(g.paired, p.Patient, p.ID)
	add(g.paired, p.Candidate, p.ID)
}

// keys is every key that the graph has heard of.
func (g *graph) keys() []string {
	var keys []string
	for _, some := range []map[string][]string{g.identifiers, g.holders, g.links, g.paired} {
		keys = slices.AppendSeq(keys, maps.Keys(some))
	}
	return keys
}

// explore asks the server about each record of each person, until none is new.
func (g *graph) explore(ctx context.Context, records []consentstore.Record) error {
	for {
		var patients, unread, tokens, members []string
		grown := false
		for _, record := range records {
			p := g.personOf(record)
			for _, key := range slices.Concat(p.nodes, p.far) {
				if g.asked[key] {
					continue
				}
				g.asked[key] = true
				if g.recent != nil {
					for _, resource := range g.recent.mentioning(key) {
						g.learn(resource)
					}
				}
				if grown = true; isIdentifier(key) {
					tokens = append(tokens, strings.TrimPrefix(fhir.Token(key), "|"))
				} else if id, ok := strings.CutPrefix(key, "Patient/"); ok && fhir.ValidID(id) {
					patients, members = append(patients, key), append(members, pairMemberSystem+"|"+key)
					_, known := g.identifiers[key]
					if !known {
						unread = append(unread, id)
					}
					if !known || g.recent != nil { // it may have been joined before it was there
						members = append(members, memberSystem+"|"+key)
					}
				}
			}
		}
		if !grown {
			return nil
		}
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(concurrency)
		for ids := range slices.Chunk(unread, fhir.MaxOrList) {
			group.Go(func() error { return g.read(ctx, ids) })
		}
		for resourceType, identifiers := range map[string][]string{"Patient": tokens, "Person": slices.Concat(tokens, members)} {
			for param, values := range map[string][]string{"link": patients, "identifier": identifiers} {
				for some := range slices.Chunk(values, fhir.MaxOrList) {
					group.Go(func() error { return g.search(ctx, resourceType, param, some) })
				}
			}
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
}

func (g *graph) visit(r scan.Resource) error {
	if g.recent == nil || !g.recent.outdates(r.Key(), r.JSON()) {
		g.learn(r.JSON())
	}
	return g.count()
}

// count notes one more resource from the server.
func (g *graph) count() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.visited++; g.limit > 0 && g.visited > g.limit {
		return errTooMany
	}
	return nil
}

func (g *graph) read(ctx context.Context, ids []string) error {
	return g.x.Server.ReadAll(ctx, "Patient", ids, g.visit)
}

// search falls back on reading the whole type: slow, but no join is missed.
func (g *graph) search(ctx context.Context, resourceType, param string, values []string) error {
	if query := resourceType + "?" + param; g.x.supports(query) {
		err := g.x.Server.SearchAny(ctx, resourceType, param, values, g.visit)
		if !errors.Is(err, upstream.ErrUnsupported) {
			return err
		}
		g.x.turnedDown(query, "every "+resourceType+" is read instead")
	}
	g.mu.Lock()
	read := g.asked[resourceType]
	g.asked[resourceType] = true
	g.mu.Unlock()
	if read {
		return nil
	}
	err := g.x.Server.Search(ctx, resourceType, url.Values{"_count": {pageSize}}, g.visit)
	if resourceType == "Person" && errors.Is(err, upstream.ErrUnsupported) {
		return nil
	}
	return err
}

// Person is the keys of all the records of the person who has one of these keys.
func (x *Index) Person(ctx context.Context, keys ...string) ([]string, error) {
	g, record := newGraph(x), consentstore.Record{Subject: keys}
	if err := g.explore(ctx, []consentstore.Record{record}); err != nil {
		return nil, err
	}
	_, all := g.cover(record, g.personOf(record))
	return sortedSet(all), nil
}
