package indexer

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/upstream"
)

// recent is what changed on the server within the feed's overlap, and so all that
// its searches may not show yet. It does not change once it is made.
type recent struct {
	began      time.Time // by this node's monotonic clock
	serverTime time.Time
	whole      bool                     // it goes back the whole overlap
	copy       *consentCopy             // that it was brought into
	consents   map[string]recentConsent // by id
	people     map[string]recentPerson  // Patients and Persons, by key
	bySubject  map[string][]string      // to ids of Consents
	mentions   map[string][]string      // to keys of people
}

type recentConsent struct {
	consentstore.Record
	searchable, gone bool
	state            state
}

type recentPerson struct {
	resource gjson.Result
	keys     []string // by which it could join others
	blocks   []string
	state    state
}

// pollRecent is called in the mirror's polling turn. What the poll before it worked out
// about a resource is used again.
func (x *Index) pollRecent(ctx context.Context, whole bool) (*recent, error) {
	m := x.mirror
	r := &recent{
		began: time.Now(), whole: whole, consents: map[string]recentConsent{}, people: map[string]recentPerson{},
		bySubject: map[string][]string{}, mentions: map[string][]string{},
	}
	var all [len(followed)]changes
	group, groupCtx := errgroup.WithContext(ctx)
	for i, resourceType := range followed {
		overlap := x.FeedOverlap
		if resourceType == "Patient" && whole {
			overlap += x.aloneFor()
		} else if resourceType == "Patient" {
			overlap = min(overlap, busyOverlap)
		}
		group.Go(func() (err error) {
			all[i], err = x.changes(groupCtx, resourceType, m.cursor.Add(-overlap))
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return r, err
	}
	r.serverTime = all[0].serverTime
	for _, key := range all[0].keys() {
		id := strings.Clone(strings.TrimPrefix(key, "Consent/"))
		c, known := m.last.consents[id]
		if state := all[0].state(key); !known || !c.state.same(state) {
			consent, err := x.latest(ctx, all[0], key)
			if err != nil {
				return r, err
			}
			c = recentConsent{gone: !consent.Exists(), state: state}
			if !c.gone {
				c.Record = x.withSubject(consent)
				c.searchable = searchable(consent, c.Record)
			}
		}
		r.consents[id] = c
		for _, subject := range c.Subject {
			r.bySubject[subject] = append(r.bySubject[subject], id)
		}
	}
	for _, some := range all[1:] {
		for _, key := range some.keys() {
			p, known := m.last.people[key]
			if state := some.state(key); !known || !p.state.same(state) {
				resource, err := x.latest(ctx, some, key)
				if err != nil {
					return r, err
				}
				if p = (recentPerson{state: state}); resource.Exists() {
					p.resource = gjson.Parse(strings.Clone(resource.Raw))
					g := newGraph(x)
					g.learn(p.resource)
					if p.keys = sortedSet(g.keys()); isPatient(key) {
						p.blocks = match.Blocks(match.Read(p.resource))
					}
				}
			}
			r.people[key] = p
			for _, mention := range slices.Concat(p.keys, p.blocks) {
				r.mentions[mention] = append(r.mentions[mention], key)
			}
		}
	}
	return r, nil
}

// latest is a resource that has changed, or nothing if it is gone. If it was both
// written and deleted, only the server knows which came last.
func (x *Index) latest(ctx context.Context, c changes, key string) (gjson.Result, error) {
	if resource, written := c.resources[key]; !written || c.deleted[key] == 0 {
		return resource, nil
	}
	current, err := x.Server.Read(ctx, key)
	if upstream.Absent(err) {
		return gjson.Result{}, nil
	} else if err != nil {
		return gjson.Result{}, err
	}
	return current.JSON(), nil
}

// withSubject is a Consent's Record, with its subject even if it is not in force.
func (x *Index) withSubject(consent gjson.Result) consentstore.Record {
	record, _ := x.read(consent)
	record.Subject, _ = Subject(consent, x.Bases)
	return record
}

// mentioning is the Patients and Persons that mention any of the keys.
func (r *recent) mentioning(keys ...string) (people []gjson.Result) {
	var found []string
	for _, key := range keys {
		found = append(found, r.mentions[key]...)
	}
	for _, key := range sortedSet(found) {
		people = append(people, r.people[key].resource)
	}
	return people
}

func (r *recent) patientsMentioning(keys []string) []gjson.Result {
	return slices.DeleteFunc(r.mentioning(keys...), func(p gjson.Result) bool { return p.Get("resourceType").Str != "Patient" })
}

// outdates reports whether a search has shown an old version of a Patient or a Person.
func (r *recent) outdates(key string, resource gjson.Result) bool {
	p, ok := r.people[key]
	return ok && (!p.resource.Exists() || versionOf(resource).Before(p.state.version))
}
