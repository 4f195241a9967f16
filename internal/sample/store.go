package sample

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/fhir/r4"
)

const instant = "2006-01-02T15:04:05.000Z07:00"

var validID = regexp.MustCompile(`^[A-Za-z0-9.-]{1,64}$`)

// A record is a resource through all of its versions.
type record struct {
	typ, id  string
	key      string // Type/id
	order    int    // of creation
	versions []*version
}

func (r *record) latest() *version { return r.versions[len(r.versions)-1] }

type version struct {
	*record
	number int
	at     time.Time
	method string
	status int
	// body is compact JSON, or nil for a deletion. It may be replaced, but its
	// bytes never change, so they can be sent after the lock is released.
	body []byte
}

func (v *version) etag() string     { return fmt.Sprintf(`W/"%d"`, v.number) }
func (v *version) location() string { return v.key + "/_history/" + strconv.Itoa(v.number) }

func byCreation(a, b *version) int { return a.order - b.order }

type store struct {
	now     func() time.Time
	records map[string]*record
	byType  map[string][]*record // in order of creation; "" holds every type
	log     []*version           // oldest first
	index   searchIndex
	lastID  int
	undo    []func() // reverses the changes made under the current lock
}

func newStore(now func() time.Time) store {
	return store{now: now, records: map[string]*record{}, byType: map[string][]*record{}, index: searchIndex{}}
}

// current returns nil for a resource that is missing or deleted.
func (s *store) current(key string) *version {
	if r := s.records[key]; r != nil && r.latest().body != nil {
		return r.latest()
	}
	return nil
}

// all returns the resources of one type, or of every type for "".
func (s *store) all(typ string) []*version {
	list := make([]*version, 0, len(s.byType[typ]))
	for _, r := range s.byType[typ] {
		if v := r.latest(); v.body != nil {
			list = append(list, v)
		}
	}
	return list
}

// write adds a version: a deletion if body is nil, and under a new id if id is
// empty. The body has been through parseResource.
func (s *store) write(method, typ, id string, body []byte) *version {
	for id == "" {
		s.lastID++
		if next := strconv.Itoa(s.lastID); s.records[typ+"/"+next] == nil {
			id = next
		}
	}
	key := typ + "/" + id
	v := &version{record: s.records[key], at: s.now().UTC().Truncate(time.Millisecond), method: method, status: 200}
	if s.current(key) == nil {
		v.status = 201
	}
	if v.record == nil {
		v.record = &record{typ: typ, id: id, key: key, order: len(s.byType[""])}
		s.records[key] = v.record
		s.byType[typ], s.byType[""] = append(s.byType[typ], v.record), append(s.byType[""], v.record)
	}
	v.versions, s.log = append(v.versions, v), append(s.log, v)
	v.number = len(v.versions)
	if body == nil {
		v.status = 204
	} else {
		body = ensureMember(ensureMember(body, "resourceType", `id`, `""`), "id", "meta", "{}")
		body = set(set(body, "id", id), "meta.versionId", strconv.Itoa(v.number))
		v.body = set(body, "meta.lastUpdated", v.at.Format(instant))
		s.index.add(v.record, v.body)
	}
	s.undo = append(s.undo, func() {
		v.versions, s.log = dropLast(v.versions), dropLast(s.log)
		if len(v.versions) == 0 {
			delete(s.records, key)
			s.byType[typ], s.byType[""] = dropLast(s.byType[typ]), dropLast(s.byType[""])
		}
	})
	return v
}

// atomically reverses what change did if it fails.
func (s *store) atomically(change func() error) error {
	mark := len(s.undo)
	err := change()
	for ; err != nil && len(s.undo) > mark; s.undo = dropLast(s.undo) {
		s.undo[len(s.undo)-1]()
	}
	return err
}

func dropLast[T any](list []T) []T { return list[:len(list)-1] }

// parseResource checks and compacts a resource. An empty want takes any type.
func parseResource(body []byte, want string) ([]byte, error) {
	var b bytes.Buffer
	if err := json.Compact(&b, bytes.TrimPrefix(body, []byte("\ufeff"))); err != nil {
		return nil, fail(400, "the resource is not JSON: %v", err)
	}
	body = b.Bytes()
	switch typ, meta := field(body, "resourceType"), gjson.GetBytes(body, "meta"); {
	case want != "" && typ != want:
		return nil, fail(400, "resourceType is %q, not %q", typ, want)
	case want == "" && !r4.IsType(typ):
		return nil, fail(400, "resourceType %q is not an R4 type", typ)
	case meta.Exists() && !meta.IsObject():
		return nil, fail(400, "meta is not an object")
	}
	return body, nil
}

func field(body []byte, path string) string { return gjson.GetBytes(body, path).Str }

// set returns a changed copy. sjson fails only on a malformed path, and the
// paths here are constants.
func set(body []byte, path string, value any) []byte {
	body, _ = sjson.SetBytes(body, path, value)
	return body
}

// ensureMember adds a missing member where servers put it; sjson would add it last.
func ensureMember(body []byte, after, name, raw string) []byte {
	if gjson.GetBytes(body, name).Exists() {
		return body
	}
	r := gjson.GetBytes(body, after)
	end := r.Index + len(r.Raw)
	return slices.Concat(body[:end], []byte(`,"`+name+`":`+raw), body[end:])
}

// mapStrings passes the value of every string member called name through
// change. In compact JSON the marker cannot start inside a string's text, where
// quotes are escaped.
func mapStrings(body []byte, name string, change func(string) string) []byte {
	marker := []byte(`"` + name + `":"`)
	var out []byte
	copied := 0
	for at := 0; ; {
		i := bytes.Index(body[at:], marker)
		if i < 0 {
			break
		}
		start := at + i + len(marker) - 1
		for at = start + 1; at < len(body)-1 && body[at] != '"'; at++ {
			if body[at] == '\\' {
				at++
			}
		}
		old := gjson.ParseBytes(body[start : at+1]).Str
		if changed := change(old); changed != old {
			out = append(append(out, body[copied:start]...), encode(changed)...)
			copied = at + 1
		}
	}
	if out == nil {
		return body
	}
	return append(out, body[copied:]...)
}

// A shelf keeps the latest values put on it, so that a long run does not grow.
type shelf[T any] struct {
	mu    sync.Mutex
	last  int
	items map[string]T
}

const shelfSize = 2000

func (s *shelf[T]) put(item T) (id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.items == nil {
		s.items = map[string]T{}
	}
	s.last++
	delete(s.items, strconv.Itoa(s.last-shelfSize))
	id = strconv.Itoa(s.last)
	s.items[id] = item
	return id
}

func (s *shelf[T]) get(id string) T {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.items[id]
}
