// Package scan validates FHIR JSON and finds its resources and references, in
// one pass over the bytes. Whatever it accepts, gjson can read safely: the
// depth is bounded and no object has two members of one name.
package scan

import (
	"strings"
	"sync"
	"unsafe"

	"github.com/tidwall/gjson"
)

// Document is a scanned JSON text. Every string that it hands out aliases the
// bytes that were scanned: clone what must outlive them.
type Document struct {
	text    string
	nodes   []node // children come before their parent, and the root is last
	links   []link
	entries []entry
	// escapes says that a name, or a string that is on record, may have a backslash.
	escapes bool
}

type span struct{ start, end int32 }

type node struct {
	span
	kind, id           span
	firstNode          int32 // its descendants are nodes[firstNode:itself]
	firstLink, endLink int32
	contained          bool
}

type link struct{ element, reference, identifier, kind span }

type entry struct {
	span
	fullURL, search span
	node            int32 // -1 when it has no resource
}

var documents = sync.Pool{New: func() any { return new(Document) }}

// Release lets the Document's tables be used again. It is optional.
func (d *Document) Release() {
	*d = Document{nodes: d.nodes[:0], links: d.links[:0], entries: d.entries[:0]}
	documents.Put(d)
}

// Root is the outermost value. Its Type is "" when it is not a resource.
func (d *Document) Root() Resource { return Resource{d, int32(len(d.nodes) - 1)} }

// Entries are the entries of the outermost Bundle.
func (d *Document) Entries() []Entry {
	entries := make([]Entry, len(d.entries))
	for i := range entries {
		entries[i] = Entry{d, int32(i)}
	}
	return entries
}

// Head is the outermost object without its entries, to read a Bundle's own
// members without passing over them again.
func (d *Document) Head() gjson.Result {
	root := d.Root().node()
	if len(d.entries) == 0 {
		return gjson.Parse(d.raw(root.span))
	}
	return gjson.Parse(d.text[root.start:d.entries[0].start] + d.text[d.entries[len(d.entries)-1].end:root.end])
}

func (d *Document) raw(s span) string { return d.text[s.start:s.end] }

// str decodes the JSON string at s, which may be the zero span.
func (d *Document) str(s span) string {
	if s.end == 0 {
		return ""
	}
	if d.escapes {
		return d.unescaped(s)
	}
	return d.text[s.start+1 : s.end-1]
}

func (d *Document) unescaped(s span) string {
	raw := d.raw(s)
	if strings.IndexByte(raw, '\\') >= 0 {
		return gjson.Parse(raw).Str
	}
	return raw[1 : len(raw)-1]
}

// Resource is one resource in a Document.
type Resource struct {
	doc   *Document
	index int32
}

func (r Resource) node() *node { return &r.doc.nodes[r.index] }

// Exists is false for the resource of an entry that has none.
func (r Resource) Exists() bool { return r.doc != nil }

// Type is the resourceType.
func (r Resource) Type() string { return r.doc.str(r.node().kind) }

// ID is the logical id.
func (r Resource) ID() string { return r.doc.str(r.node().id) }

// Key is Type/id.
func (r Resource) Key() string { return r.Type() + "/" + r.ID() }

// Raw is the resource as it was written.
func (r Resource) Raw() string { return r.doc.raw(r.node().span) }

// Bytes is Raw without a copy. The caller must not change it.
func (r Resource) Bytes() []byte {
	raw := r.Raw()
	return unsafe.Slice(unsafe.StringData(raw), len(raw))
}

// JSON is the resource, for gjson.
func (r Resource) JSON() gjson.Result { return gjson.Result{Type: gjson.JSON, Raw: r.Raw()} }

// Contained reports whether the resource stands in another's `contained`.
func (r Resource) Contained() bool { return r.node().contained }

// Inner yields every resource inside this one, at any depth.
func (r Resource) Inner(yield func(Resource) bool) {
	for i := r.node().firstNode; i < r.index; i++ {
		if !yield(Resource{r.doc, i}) {
			return
		}
	}
}

// References yields every reference in the resource, at any depth.
func (r Resource) References(yield func(Reference) bool) {
	n := r.node()
	for i := n.firstLink; i < n.endLink; i++ {
		if !yield(Reference{r.doc, i}) {
			return
		}
	}
}

// Reference is an object that has the shape of a Reference: a `reference`
// string, or a single `identifier`. An extension's URI counts too.
type Reference struct {
	doc   *Document
	index int32
}

// Element is the name of the member that holds the reference.
func (r Reference) Element() string { return r.doc.str(r.doc.links[r.index].element) }

// Text is Reference.reference.
func (r Reference) Text() string { return r.doc.str(r.doc.links[r.index].reference) }

// Offsets are where Text stands in the scanned bytes, quotes included.
func (r Reference) Offsets() (start, end int) {
	s := r.doc.links[r.index].reference
	return int(s.start), int(s.end)
}

// Type is Reference.type.
func (r Reference) Type() string { return r.doc.str(r.doc.links[r.index].kind) }

// Identifier is Reference.identifier.
func (r Reference) Identifier() gjson.Result {
	return gjson.Parse(r.doc.raw(r.doc.links[r.index].identifier))
}

// HasIdentifier reports whether Identifier exists, at less cost.
func (r Reference) HasIdentifier() bool {
	return r.doc.links[r.index].identifier.end != 0
}

// Entry is one entry of the outermost Bundle.
type Entry struct {
	doc   *Document
	index int32
}

func (e Entry) entry() *entry { return &e.doc.entries[e.index] }

// JSON is the entry, for gjson.
func (e Entry) JSON() gjson.Result {
	return gjson.Result{Type: gjson.JSON, Raw: e.doc.raw(e.entry().span)}
}

// FullURL is the entry's fullUrl.
func (e Entry) FullURL() string { return e.doc.str(e.entry().fullURL) }

// Raw is the entry as it was written.
func (e Entry) Raw() string { return e.doc.raw(e.entry().span) }

// Search is the entry's `search` member.
func (e Entry) Search() gjson.Result { return gjson.Parse(e.RawSearch()) }

// RawSearch is Search as it was written, or "".
func (e Entry) RawSearch() string { return e.doc.raw(e.entry().search) }

// Mode is search.mode.
func (e Entry) Mode() string {
	if e.RawSearch() == `{"mode":"match"}` {
		return "match"
	}
	return e.Search().Get("mode").Str
}

// Resource is the entry's resource, if it Exists.
func (e Entry) Resource() Resource {
	if e.entry().node < 0 {
		return Resource{}
	}
	return Resource{e.doc, e.entry().node}
}
