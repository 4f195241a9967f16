package sample

import (
	"fmt"
	"regexp"
	"strconv"
	"time"
)

const instant = "2006-01-02T15:04:05.000Z07:00"

// validID is R4's rule, which is stricter than the gateway's.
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
