package write

import (
	"bytes"
	"context"
	"slices"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
)

// place notes the names by which other entries can refer to this one. Servers
// also match the end of an absolute fullUrl, and the id in a created resource.
// A name that two entries claim leads to neither.
func (wr *writing) place(entry Entry) {
	r, names := entry.Request, []string{entry.Entry.FullURL()}
	if ref, ok := fhir.ParseReference(names[0]); ok && ref.ID != "" {
		names = append(names, ref.Key())
	}
	if r.Resource.Exists() && r.Resource.ID() != "" {
		names = append(names, r.Resource.Key())
	}
	for _, name := range names {
		if other := wr.placed[name]; other != nil && other != r && (r.ID == "" || other.Key() != r.Key()) {
			wr.placed[name] = &interaction.Request{Type: r.Type, ID: "ambiguous"}
		} else if name != "" {
			wr.placed[name] = r
		}
	}
}

// resolved is a resource with its references as the server will store them:
// those to other entries, and conditional ones to Patients.
func (wr *writing) resolved(ctx context.Context, r scan.Resource) (scan.Resource, error) {
	doc, err := scan.Parse(r.Bytes(), wr.Server.MaxDepth())
	if err != nil {
		return r, err
	}
	var refs []scan.Reference
	for ref := range doc.Root().References {
		refs = append(refs, ref)
	}
	slices.SortFunc(refs, func(a, b scan.Reference) int {
		x, _ := a.Offsets()
		y, _ := b.Offsets()
		return y - x
	})
	body := bytes.Clone(r.Bytes())
	for _, ref := range refs {
		key, err := wr.resolve(ctx, ref.Text())
		if err != nil {
			return r, err
		}
		if start, end := ref.Offsets(); key != "" {
			body = slices.Replace(body, start, end, []byte(fhir.Quote(key))...)
		}
	}
	if doc, err = scan.Parse(body, wr.Server.MaxDepth()); err != nil {
		return r, err
	}
	return doc.Root(), nil
}

// resolve is what a reference will become, or "" if it stays.
func (wr *writing) resolve(ctx context.Context, text string) (string, error) {
	ref, _ := fhir.ParseReference(text)
	kind, condition := ref.Type, ref.Query
	entry := wr.placed[text]
	if entry == nil && ref.ID != "" {
		entry = wr.placed[ref.Key()]
	}
	switch {
	case entry != nil && entry.ID != "":
		return entry.Key(), nil
	case entry != nil && entry.Kind == interaction.Create:
		kind, condition = entry.Type, entry.Header.Get("If-None-Exist")
	case entry != nil:
		kind, condition = entry.Type, entry.Query.Encode()
	case kind != "Patient" || condition == "" || wr.placed == nil:
		return "", nil
	}
	if query, err := criteria(condition); err == nil && len(query) > 0 {
		if matches, _, err := wr.matches(ctx, kind, query, namesResource(query)); err != nil {
			return "", err
		} else if len(matches) == 1 {
			return matches[0].Key(), nil
		}
	}
	return kind + "/new", nil
}
