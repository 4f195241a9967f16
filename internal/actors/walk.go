package actors

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

const maxActors = 20_000

// walk is one search for all of a caller's actors.
type walk struct {
	*Directory
	bases fhir.Bases
	began time.Time
	since time.Time // the oldest that anything shared may be
	asOf  time.Time // the oldest that anything used was

	names   map[string]bool
	found   []target        // the same, in the order found
	visited map[string]bool // resources whose references have been followed
	unread  []target
}

// run goes on until nothing new turns up, which also ends cycles. It asks about
// Groups and CareTeams last, so that one search covers many actors.
func (w *walk) run(ctx context.Context, c *caller.Caller) ([]string, error) {
	if err := w.recognise(ctx, c.User); err != nil {
		return nil, err
	}
	for _, text := range c.Actors {
		t, ok := parseTarget(text, w.bases)
		if !ok {
			t = target{foreign: text}
		}
		w.follow(t)
	}
	order := []*membership{roles, groups, careTeams}
	asked := map[*membership]int{} // how many of found each was asked about
	for {
		var err error
		behind := slices.IndexFunc(order, func(m *membership) bool { return asked[m] < len(w.found) })
		switch {
		case len(w.found) > maxActors:
			err = fhir.Unverifiable("too-many-actors", "The caller has over %d actors.", maxActors)
		case len(w.unread) > 0:
			next := w.unread[0]
			w.unread = w.unread[1:]
			err = w.read(ctx, next)
		case behind >= 0:
			m := order[behind]
			members := w.found[asked[m]:]
			asked[m] = len(w.found)
			err = w.join(ctx, m, members)
		default:
			return append([]string{}, slices.Sorted(maps.Keys(w.names))...), nil
		}
		if err != nil {
			return nil, err
		}
	}
}

func (w *walk) add(t target) bool {
	name := t.name()
	if w.names[name] {
		return false
	}
	w.names[name] = true
	w.found = append(w.found, t)
	return true
}

// follow adds an actor, which counts even if the server has no such resource.
func (w *walk) follow(t target) {
	if w.add(t) && t.foreign == "" {
		w.unread = append(w.unread, t)
	}
}

func (w *walk) used(asOf time.Time) {
	if asOf.Before(w.asOf) {
		w.asOf = asOf
	}
}

func (w *walk) read(ctx context.Context, t target) error {
	resources, err := w.resources.get(ctx, t.name(), w.since, func() (dated[[]gjson.Result], error) {
		began := w.now()
		found, err := fetch(context.WithoutCancel(ctx), w.server, t)
		return dated[[]gjson.Result]{found, began}, err
	})
	if err != nil {
		return err
	}
	w.used(resources.asOf)
	for _, resource := range resources.value {
		if err := w.visit(resource); err != nil {
			return err
		}
	}
	return nil
}

func fetch(ctx context.Context, server *upstream.Server, t target) (found []gjson.Result, err error) {
	keep := func(r scan.Resource) { found = append(found, gjson.Parse(strings.Clone(r.Raw()))) }
	if t.id == "" {
		err = server.SearchAny(ctx, t.resourceType, "identifier", []string{fhir.Token(t.identifier)}, func(r scan.Resource) error {
			if slices.Contains(fhir.IdentifierKeys(r.JSON()), t.identifier) {
				keep(r)
			}
			return nil
		})
		return found, err
	}
	r, err := server.Read(ctx, t.name())
	if err == nil {
		keep(r)
	} else if !upstream.Absent(err) {
		return nil, err
	}
	return found, nil
}

// visit adds a resource that is an actor, and the actors that it points to.
func (w *walk) visit(resource gjson.Result) error {
	self := target{resourceType: strings.Clone(resource.Get("resourceType").Str), id: strings.Clone(resource.Get("id").Str)}
	if w.visited[self.name()] {
		return nil
	}
	w.visited[self.name()] = true
	w.add(self)
	for _, key := range fhir.IdentifierKeys(resource) {
		w.add(target{resourceType: self.resourceType, identifier: key})
	}
	switch self.resourceType {
	case "Organization":
		return w.followAll(resource, "partOf", "Organization")
	case "Person":
		return w.followAll(resource, "link.target", "Patient", "Practitioner", "RelatedPerson", "Person")
	case "PractitionerRole":
		// A token may name a role that has ended. Its holder is still who they are.
		if err := w.followAll(resource, "practitioner", "Practitioner"); err != nil {
			return err
		}
		if ok, err := inForce(w.began, resource); !ok {
			return err
		}
		return w.followAll(resource, "organization", "Organization")
	}
	return nil
}

func (w *walk) followAll(resource gjson.Result, path string, types ...string) (err error) {
	fhir.Walk(resource, path, func(reference gjson.Result) {
		targets := targetsOf(reference, types, w.bases)
		if _, isReference := fhir.ParseReference(reference.Get("reference").Str); isReference && len(targets) == 0 {
			err = fhir.BadAnswer("the caller's %s.%s is a search other than identifier=system|value", resource.Get("resourceType").Str, path)
		}
		for _, t := range targets {
			w.follow(t)
		}
	})
	return err
}

// join adds the resources of one type that have any of these members.
func (w *walk) join(ctx context.Context, m *membership, members []target) error {
	var references, keys []string
	for _, t := range members {
		switch {
		case !slices.Contains(m.memberTypes, t.resourceType):
		case t.id == "":
			keys = append(keys, t.identifier)
		case fhir.ValidID(t.id):
			references, keys = append(references, t.name()), append(keys, t.name())
		}
	}
	if len(keys) == 0 {
		return nil
	}
	hits, err := w.tables[m].find(ctx, keys, w.since)
	if err != nil {
		return err
	}
	w.used(hits.asOf)
	// The server may have ignored the parameter, and the table sees no deletions.
	check := func(r scan.Resource) error {
		if ok, err := m.holds(r.JSON(), w.names, w.bases, w.began); !ok {
			return err
		}
		return w.visit(r.JSON())
	}
	err = w.server.SearchAny(ctx, m.resourceType, m.param, references, check)
	// A refusal proves that there are none only if the type itself is refused.
	if err != nil && (!errors.Is(err, upstream.ErrUnsupported) || !w.tables[m].unsupported()) {
		return err
	}
	unseen := slices.DeleteFunc(hits.value, func(id string) bool { return w.visited[m.resourceType+"/"+id] })
	return w.server.SearchAny(ctx, m.resourceType, "_id", unseen, check)
}
