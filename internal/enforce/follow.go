package enforce

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/consentgate/consentgate/internal/attribute"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// maxFollowed is how many references in a row are followed to find a patient.
const maxFollowed = 3

// prepare fetches what the subjects follow, then looks all their keys up at once.
func (j *Judge) prepare(ctx context.Context, subjects []*subject) error {
	var certain []string // for the participant filter
	for depth := 0; len(subjects) > 0; depth++ {
		var wanted []string
		for _, s := range subjects {
			for i, key := range s.Patients {
				s.Patients[i] = j.want(key)
			}
			for _, key := range s.Maybe {
				j.want(key)
			}
			if j.ParticipantFilter {
				certain = append(certain, s.Patients...)
			}
			if depth == maxFollowed {
				continue
			}
			if err := j.followPointers(ctx, s); err != nil {
				return err
			}
			for _, followed := range s.Follows {
				wanted = append(wanted, strings.Clone(followed.Reference))
			}
		}
		slices.Sort(wanted)
		wanted = slices.Compact(wanted)
		if err := j.fetch(ctx, wanted); err != nil {
			return err
		}
		subjects = nil
		for _, reference := range wanted {
			if _, known := j.followed[reference]; !known {
				j.followed[reference] = nil
				for _, r := range j.fetched[reference] {
					j.followed[reference] = append(j.followed[reference], &subject{Resource: r, Owners: attribute.Of(r, j.bases)})
				}
			}
			subjects = append(subjects, j.followed[reference]...)
		}
	}
	if err := j.lookUp(ctx); err != nil {
		return err
	}
	return j.meet(ctx, certain)
}

// followPointers lets a Binary that names no patient follow the documents that point to it.
func (j *Judge) followPointers(ctx context.Context, s *subject) error {
	if len(s.Patients)+len(s.Follows) > 0 || s.Type() != "Binary" {
		return nil
	}
	documents, err := j.pointingTo(ctx, s.Resource)
	for _, document := range documents {
		j.fetched[document.Key()] = []scan.Resource{document}
		s.Follows = append(s.Follows, attribute.Followed{Reference: document.Key(), Required: true})
	}
	return err
}

func (j *Judge) remember() {
	if j.fetched == nil {
		j.fetched, j.followed = map[string][]scan.Resource{}, map[string][]*subject{}
	}
}

// pointingTo finds a Binary's DocumentReferences. R4 has no search for the
// attachments of other types.
func (j *Judge) pointingTo(ctx context.Context, binary scan.Resource) ([]scan.Resource, error) {
	j.remember()
	key := binary.Key()
	if documents, ok := j.fetched["to "+key]; ok || !fhir.ValidID(binary.ID()) {
		return documents, nil
	}
	paths := []string{key}
	if version := binary.JSON().Get("meta.versionId").Str; version != "" {
		paths = append(paths, key+"/_history/"+version)
	}
	var locations []string
	for _, path := range paths {
		locations = append(locations, fhir.Escape(path), fhir.Escape("/"+path))
		for _, base := range j.bases {
			locations = append(locations, fhir.Escape(base+"/"+path))
		}
	}
	var documents []scan.Resource
	err := j.Server.SearchAny(ctx, "DocumentReference", "location", locations, func(document scan.Resource) error {
		if slices.Contains(attribute.Binaries(document, j.bases), key) {
			documents = append(documents, document)
		}
		return nil
	})
	if err != nil && !errors.Is(err, upstream.ErrUnsupported) {
		return nil, err
	}
	j.fetched["to "+key] = documents
	return documents, nil
}

// fetch reads, unfiltered, what the references point at. A resource that has
// been deleted is still someone's, so its last version stands in.
func (j *Judge) fetch(ctx context.Context, references []string) error {
	if len(references) == 0 {
		return nil
	}
	j.remember()
	found := map[string][]scan.Resource{}
	ids := map[string][]string{}
	for _, reference := range references {
		if _, known := j.fetched[reference]; known {
			continue
		}
		found[reference] = nil
		var err error
		if kind, key, ok := strings.Cut(reference, "?identifier="); ok {
			found[reference], err = j.withIdentifier(ctx, kind, key)
		} else if ref, ok := fhir.ParseReference(reference); ok {
			ids[ref.Type] = append(ids[ref.Type], ref.ID)
		}
		if err != nil {
			return err
		}
	}
	current := map[string]scan.Resource{}
	for kind, ids := range ids {
		err := j.Server.ReadAll(ctx, kind, ids, func(r scan.Resource) error {
			current[r.Key()] = r
			return nil
		})
		if err != nil {
			return err
		}
	}
	for reference := range found {
		ref, ok := fhir.ParseReference(reference)
		if !ok || !fhir.ValidID(ref.ID) {
			continue
		}
		r, exists := current[ref.Key()]
		var err error
		if !exists {
			r, err = j.Server.LastVersion(ctx, ref.Key())
		} else if ref.Version != "" && ref.Version != r.JSON().Get("meta.versionId").Str {
			found[reference] = append(found[reference], r)
			r, err = j.Server.Read(ctx, ref.Path())
		}
		if err == nil {
			found[reference] = append(found[reference], r)
		} else if !upstream.Absent(err) {
			return err
		}
	}
	maps.Copy(j.fetched, found)
	return nil
}

func (j *Judge) withIdentifier(ctx context.Context, kind, key string) ([]scan.Resource, error) {
	var found []scan.Resource
	err := j.Server.Search(ctx, kind, url.Values{"identifier": {fhir.Token(key)}}, func(r scan.Resource) error {
		if slices.Contains(fhir.IdentifierKeys(r.JSON()), key) {
			found = append(found, r)
		}
		return nil
	})
	if errors.Is(err, upstream.ErrUnsupported) {
		err = nil
	}
	return found, err
}

// Former is what to judge in place of a deleted resource: its last version, or
// else its bare type and id.
func (j *Judge) Former(ctx context.Context, resourceType, id string) (scan.Resource, error) {
	if fhir.ValidID(id) {
		if r, err := j.Server.LastVersion(ctx, resourceType+"/"+id); !upstream.Absent(err) {
			return r, err
		}
	}
	doc, err := scan.Parse(fmt.Appendf(nil, `{"resourceType":%s,"id":%s}`, fhir.Quote(resourceType), fhir.Quote(id)), 1)
	if err != nil {
		return scan.Resource{}, err
	}
	return doc.Root(), nil
}

// source gives residual rules the resources that they need.
type source struct{ j *Judge }

func (s source) Bases() fhir.Bases { return s.j.bases }

func (s source) Fetch(ctx context.Context, reference string) (scan.Resource, bool, error) {
	reference = strings.Clone(reference)
	if err := s.j.fetch(ctx, []string{reference}); err != nil || len(s.j.fetched[reference]) != 1 {
		return scan.Resource{}, false, err
	}
	return s.j.fetched[reference][0], true, nil
}
