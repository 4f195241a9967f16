package transact

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// entry is one write of the transaction.
type entry struct {
	method, url, kind string
	preconditions     map[string]string // ifMatch and its like
	resource          scan.Resource     // scanned by itself, so that its offsets are its own
	key               string            // Type/id, once that is known
	links             []link
	after             []*entry // what must be stored first
	round             int      // 0 until it is placed
	placing           bool

	answer string // an entry of the response
	failed bool
}

// link is a place in a resource's text where another resource's key goes.
type link struct {
	start, end int
	to         *entry
}

// plan is a transaction on its way to becoming batches.
type plan struct {
	*exchange.Exchange
	entries []*entry
	// names lead to entries: fullUrls, keys, and conditions as Type?query. A name
	// that two entries claim leads to nil.
	names   map[string]*entry
	deleted map[string]bool
}

// newPlan settles every condition and reference. It writes nothing.
func newPlan(ctx context.Context, e *exchange.Exchange, body []byte) (*plan, error) {
	doc, err := scan.Parse(body, e.Server.MaxDepth())
	if err != nil {
		return nil, err
	}
	p := &plan{Exchange: e, names: map[string]*entry{}, deleted: map[string]bool{}}
	for _, source := range doc.Entries() {
		if err := p.add(source); err != nil {
			return nil, err
		}
	}
	// FHIR has deletions go first, so conditions do not find what they remove.
	for _, deletions := range []bool{true, false} {
		for _, en := range p.entries {
			if (en.method == http.MethodDelete) != deletions {
				continue
			}
			if err := p.settle(ctx, en); err != nil {
				return nil, err
			}
		}
	}
	for _, en := range p.entries {
		if err := p.findLinks(ctx, en); err != nil {
			return nil, err
		}
	}
	for _, en := range p.entries {
		en.place()
	}
	return p, nil
}

func (p *plan) add(source scan.Entry) error {
	en := &entry{preconditions: map[string]string{}}
	for name, value := range source.JSON().Get("request").Map() {
		en.preconditions[name] = value.Str
	}
	en.method, en.url = en.preconditions["method"], en.preconditions["url"]
	delete(en.preconditions, "method")
	delete(en.preconditions, "url")
	path, _, _ := strings.Cut(en.url, "?")
	segments := strings.Split(path, "/")
	if en.kind = segments[0]; len(segments) > 1 {
		en.key = en.kind + "/" + segments[1]
	}
	p.entries = append(p.entries, en)
	if !source.Resource().Exists() {
		return nil
	}
	doc, err := scan.Parse(source.Resource().Bytes(), p.Server.MaxDepth())
	if err != nil {
		return err
	}
	en.resource = doc.Root()
	// These are the names that the write guards expect to be resolved.
	names := []string{source.FullURL(), en.key}
	if ref, ok := fhir.ParseReference(source.FullURL()); ok && ref.ID != "" {
		names = append(names, ref.Key())
	}
	if en.resource.ID() != "" {
		names = append(names, en.resource.Key())
	}
	for _, name := range names {
		if other, taken := p.names[name]; !taken && name != "" {
			p.names[name] = en
		} else if other != nil && other != en && (en.key == "" || other.key != en.key) {
			p.names[name] = nil
		}
	}
	return nil
}

// settle runs an entry's condition.
func (p *plan) settle(ctx context.Context, en *entry) error {
	_, condition, _ := strings.Cut(en.url, "?")
	if en.method == http.MethodPost {
		condition = en.preconditions["ifNoneExist"]
	}
	if en.key != "" || condition == "" {
		p.deleted[en.key] = p.deleted[en.key] || en.method == http.MethodDelete
		return nil
	}
	query, err := fhir.ParseQuery(condition)
	if err != nil {
		return err
	}
	query.Del("_cascade")
	match, err := p.find(ctx, en.kind, query, en.method == http.MethodDelete)
	name := fhir.WithQuery(en.kind, query)
	switch twin := p.names[name]; {
	case err != nil || en.method == http.MethodDelete:
		return err
	case match.Exists() && en.method == http.MethodPost:
		en.key, en.answer = match.Key(), found(match)
	case match.Exists() && en.method == http.MethodPut && en.resource.Exists() && en.resource.ID() != "" && en.resource.ID() != match.ID():
		return fhir.Invalid("entry-invalid", "A conditional update of a %s has another id than its match. Nothing was written.", en.kind)
	case match.Exists():
		en.key, en.url = match.Key(), match.Key()
	case en.method == http.MethodPatch: // the server says that nothing matches
	case en.method == http.MethodPut && en.resource.Exists() && en.resource.ID() != "":
		en.key, en.url = en.resource.Key(), en.resource.Key()
	case twin != nil && en.method == http.MethodPut:
		return fhir.Invalid("entry-invalid", "Two entries would create the %s that one condition names.", en.kind)
	case twin != nil:
		en.after = append(en.after, twin) // the server then finds what that one made
	default:
		// The condition stays, since another client may create the resource meanwhile.
		en.method, en.url, en.preconditions["ifNoneExist"] = http.MethodPost, en.kind, fhir.WithQuery("", query)[1:]
	}
	if p.names[name] == nil {
		p.names[name] = en
	}
	return nil
}

// find returns the one match of a condition, if it has one. For a deletion it notes them all.
func (p *plan) find(ctx context.Context, kind string, query url.Values, deletion bool) (match scan.Resource, err error) {
	if len(query) == 0 {
		return match, fhir.Invalid("condition-missing", "A condition on %s has no search criteria.", kind)
	}
	err = p.Server.Search(ctx, kind, query, func(r scan.Resource) error {
		switch {
		case deletion || p.deleted[r.Key()]:
			p.deleted[r.Key()] = true
		case match.Exists() && match.ID() != r.ID():
			return fhir.Refuse(http.StatusPreconditionFailed, "condition-ambiguous",
				"The condition %s matches more than one resource. Nothing was written.", fhir.WithQuery(kind, query)).Typed("multiple-matches")
		default:
			match = r
		}
		return nil
	})
	if errors.Is(err, upstream.ErrUnsupported) {
		err = fhir.Invalid("query-invalid", "The FHIR server cannot run the condition %s. Nothing was written.", fhir.WithQuery(kind, query))
	}
	return match, err
}

// uris finds the other places where FHIR has a server replace an entry's fullUrl:
// elements such as an attachment's url, and links in the narrative.
var uris = regexp.MustCompile(`"(?:url|valueUri|valueUrl)"\s*:\s*"([^"\\]+)"|(?:href|src)=(?:\\"|')(urn:[^"'\\]+)`)

func (p *plan) findLinks(ctx context.Context, en *entry) error {
	if !en.resource.Exists() || en.kind == "Bundle" || en.answer != "" { // a stored Bundle's references are its own
		return nil
	}
	for ref := range en.resource.References {
		to, err := p.target(ctx, ref.Text(), !strings.HasPrefix(ref.Element(), "extension"))
		if err != nil {
			return err
		}
		if start, end := ref.Offsets(); to != nil {
			en.link(start+1, end-1, ref.Text(), to)
		}
	}
	raw := en.resource.Raw()
	for _, m := range uris.FindAllStringSubmatchIndex(raw, -1) {
		start, end := max(m[2], m[4]), max(m[3], m[5])
		// Any other URL may be a canonical one, which stays as it is.
		if to := p.names[raw[start:end]]; to != nil && to != en && (to.kind == "Binary" || strings.HasPrefix(raw[start:end], "urn:")) {
			en.link(start, end, raw[start:end], to)
		}
	}
	slices.SortFunc(en.links, func(a, b link) int { return a.start - b.start })
	en.links = slices.CompactFunc(en.links, func(a, b link) bool { return a.start == b.start })
	return nil
}

func (en *entry) link(start, end int, text string, to *entry) {
	en.after = append(en.after, to)
	if ref, _ := fhir.ParseReference(text); ref.Version == "" || ref.Key() != to.key {
		en.links = append(en.links, link{start, end, to})
	}
}

// target is the entry that a reference leads to, if any. A batch has no conditional
// references, so each gets an entry that stands for its match.
func (p *plan) target(ctx context.Context, text string, conditional bool) (*entry, error) {
	ref, parsed := fhir.ParseReference(text)
	local := parsed && (ref.Base == "" || p.Bases.Local(ref.Base))
	to, named := p.names[text]
	if !named && local && ref.ID != "" {
		to, named = p.names[ref.Key()]
	}
	switch {
	case named && to == nil:
		return nil, fhir.Invalid("entry-invalid", "The reference %s fits more than one entry. Nothing was written.", text)
	case !local || ref.ID != "":
		return to, nil
	case !conditional:
		return nil, nil
	}
	query, err := fhir.ParseQuery(ref.Query)
	name := fhir.WithQuery(ref.Type, query)
	if err != nil || p.names[name] != nil {
		return p.names[name], err
	}
	match, err := p.find(ctx, ref.Type, query, false)
	if err != nil {
		return nil, err
	}
	if match.Exists() {
		to = &entry{key: match.Key(), answer: found(match)}
	} else if to = p.identified(ref); to == nil {
		return nil, fhir.Invalid("reference-unmatched", "The conditional reference %s matches nothing. Nothing was written.", text).Typed("not-found")
	}
	p.names[name] = to
	return to, nil
}

// identified is the entry that has the identifier which a conditional reference asks for.
func (p *plan) identified(ref fhir.Reference) *entry {
	key, ok := ref.IdentifierKey()
	i := slices.IndexFunc(p.entries, func(en *entry) bool {
		return ok && en.kind == ref.Type && en.resource.Exists() && slices.Contains(fhir.IdentifierKeys(en.resource.JSON()), key)
	})
	if i < 0 {
		return nil
	}
	return p.entries[i]
}

// place puts an entry in the round after all that it refers to, so that a server
// which checks references takes it. Round 1 is for deletions.
func (en *entry) place() {
	switch {
	case en.placing && en.key == "" && en.method == http.MethodPost:
		// In a circle, some entry is referred to before it is stored, and needs its id now.
		en.key = en.kind + "/" + uuid.NewString()
		en.method, en.url = http.MethodPut, en.key
		delete(en.preconditions, "ifNoneExist")
	case en.placing || en.round > 0 || en.answer != "":
	case en.method == http.MethodDelete:
		en.round = 1
	default:
		en.placing = true
		last := 1
		for _, other := range en.after {
			other.place()
			last = max(last, other.round)
		}
		en.placing, en.round = false, last+1
	}
}

// found is the answer to a conditional create that has a match.
func found(match scan.Resource) string {
	location, etag := match.Key(), ""
	if version := match.JSON().Get("meta.versionId").Str; version != "" {
		location, etag = location+"/_history/"+version, `,"etag":`+fhir.Quote(`W/"`+version+`"`)
	}
	return `{"response":{"status":"200 OK","location":` + fhir.Quote(location) + etag + `}}`
}
