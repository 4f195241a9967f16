package indexer

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/match"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// findLinkers finds the records that link to one of these by identifier: those that
// are recent, and the rest on a server that can search for them.
func (q *inquiry) findLinkers(ctx context.Context, nodes []string) error {
	var tokens []string
	for key := range q.g.withIdentifiers(nodes) {
		if isIdentifier(key) && !isOptOutNumber(key) && q.first("linkers", key) {
			tokens = append(tokens, fhir.Token(key))
			for _, resource := range q.recent.mentioning(key) {
				q.g.learn(resource)
			}
		}
	}
	for _, resourceType := range followed[1:] {
		query := resourceType + "?link:identifier"
		if !q.x.supports(query) {
			continue
		}
		err := q.x.Server.SearchAny(ctx, resourceType, "link:identifier", tokens, func(r scan.Resource) error {
			if !strings.Contains(r.JSON().Get("link").Raw, "identifier") {
				return upstream.ErrUnsupported // the server ignored the parameter
			}
			return q.g.visit(r)
		})
		if errors.Is(err, upstream.ErrUnsupported) {
			q.x.unsupported.Store(query, time.Now())
		} else if err != nil {
			return err
		}
	}
	return nil
}

// findDuplicates looks for records that matching would join, in case the index
// has not seen them yet.
func (q *inquiry) findDuplicates(ctx context.Context, nodes []string) error {
	for _, key := range nodes {
		patient, ok := q.g.patients[key]
		if !ok || q.x.matcher == nil || !q.first("duplicates", key) {
			continue
		}
		candidates, err := q.candidates(ctx, key, match.Read(patient))
		if err != nil {
			return err
		}
		for _, c := range candidates {
			q.proposals = append(q.proposals, proposal{patient, c.Patient, c.Result})
		}
	}
	return nil
}

// candidates are the certain matches of a Patient. Besides those that searches show,
// it looks at the recent and the covered Patients who share a blocking key with it.
func (q *inquiry) candidates(ctx context.Context, key string, d match.Demographics) ([]match.Candidate, error) {
	blocks := match.Blocks(d)
	var known []gjson.Result
	var unread []string
	for _, other := range q.copy.covers.patients(q.copy.covers.get(blocks...)...) {
		if patient, ok := q.g.patients[other]; ok {
			known = append(known, patient)
		} else {
			unread = append(unread, other)
		}
	}
	if len(unread) > directResources {
		return nil, errTooMany
	}
	read, err := q.x.Patients(ctx, unread)
	if err != nil {
		return nil, err
	}
	known = slices.DeleteFunc(slices.Concat(q.recent.patientsMentioning(blocks), known, read), func(p gjson.Result) bool { return fhir.Key(p) == key })
	name, began := key+" "+match.Digest(d), time.Now()
	if len(known) == 0 && q.x.isAlone(name) {
		return nil, nil
	}
	found, err := q.x.matcher.Find(ctx, d, match.Stored, known...)
	if err == nil && found.Crowded {
		err = errTooMany
	}
	certain := slices.DeleteFunc(found.Candidates, func(c match.Candidate) bool { return c.Key == key || c.Grade != match.Certain })
	if err == nil && len(certain) == 0 {
		q.x.noteAlone(name, began)
	}
	return certain, err
}

// aloneFor is how long a search that found no duplicate stands. Recent Patients go
// back that much further, so whoever the search missed is among them.
func (x *Index) aloneFor() time.Duration { return x.FeedOverlap / 4 }

func (x *Index) isAlone(name string) bool {
	x.mirror.mu.RLock()
	defer x.mirror.mu.RUnlock()
	return time.Since(x.mirror.alone[name]) < x.aloneFor()
}

func (x *Index) noteAlone(name string, searched time.Time) {
	m := x.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.alone == nil || len(m.alone) >= 20000 {
		m.alone = map[string]time.Time{}
	}
	m.alone[name] = searched
}

// joinRecords takes in the join records that the index would store, since one
// Consent's may widen another's person. It reports whether there were any.
func (q *inquiry) joinRecords(records []consentstore.Record) (grown bool) {
	var joins []join
	for _, record := range records {
		if j, ok := q.g.unrecorded(record, q.g.personOf(record)); ok {
			joins = append(joins, j)
		}
	}
	for _, j := range joins {
		if digest, body := j.person(); q.first("join", digest) {
			q.joins, grown = append(q.joins, j), true
			q.g.learn(gjson.Parse(`{"id":"` + digest + `",` + string(body[1:])))
		}
	}
	return grown
}

func (q *inquiry) wouldJoin(p proposal) bool {
	pair, isNew := q.g.pairFor(p)
	return isNew && pair.joins()
}

// joinDuplicates joins as the index does: outward from the people whom Consents
// cover, the strongest match first.
func (q *inquiry) joinDuplicates(records []consentstore.Record) {
	strongestFirst(q.proposals)
	for grown := len(q.proposals) > 0; grown; {
		grown = false
		covered := map[string]bool{}
		for _, record := range records {
			for _, node := range q.g.personOf(record).nodes {
				covered[node] = true
			}
		}
		for _, p := range q.proposals {
			if !covered[fhir.Key(p.covered)] {
				p.covered, p.candidate = p.candidate, p.covered
			}
			if !covered[fhir.Key(p.covered)] {
				continue
			}
			known := q.g.pairs[pairID(fhir.Key(p.covered), fhir.Key(p.candidate))]
			if pair, isNew := q.g.pairFor(p); isNew && pair.joins() && (known.ID == "" || pair.outranks(known)) {
				q.g.learnPair(pair)
				q.pairs, grown = append(q.pairs, pair), true
			}
		}
	}
}
