package consentstore

import (
	"context"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxShared is the most keys of a look-up that shares a round trip. A larger one
// would gain little, and hold the others up.
const maxShared = 128

// A queue has one round trip under way at a time. Look-ups that come meanwhile
// wait for the next, so none is answered from before it was asked.
type queue struct {
	mu      sync.Mutex
	next    *trip
	waiting chan struct{} // has room for the one signal that next was made
	closed  bool
}

// A trip is one round trip. Its results may be read once done is closed.
type trip struct {
	keys     []string
	deadline time.Time
	done     chan struct{}

	cells  []string // for each key
	status Status
	err    error
}

func (s *redisStore) Lookup(ctx context.Context, keys []string) (map[string][]Consent, Status, error) {
	var t *trip
	first := 0
	if len(keys) > maxShared {
		// A bulk export's thousands of keys take Redis longer, by far less than this.
		t = &trip{keys: keys, deadline: time.Now().Add(s.address.Timeout * time.Duration(1+len(keys)/10_000))}
		s.travel(ctx, t)
	} else {
		t, first = s.join(keys)
		select {
		case <-t.done:
		case <-ctx.Done():
			return nil, Status{}, ctx.Err()
		}
	}
	if t.err != nil {
		return nil, Status{}, t.err
	}
	var found map[string][]Consent
	for i, key := range keys {
		if t.cells[first+i] == "" {
			continue
		}
		consents, err := consentsIn(t.cells[first+i], key)
		if err != nil {
			return nil, Status{}, err
		}
		if len(consents) > 0 {
			if found == nil {
				found = make(map[string][]Consent, len(keys)/8)
			}
			found[key] = consents
		}
	}
	return found, t.status, nil
}

// join adds keys to the next trip, and returns where they are in it.
func (s *redisStore) join(keys []string) (t *trip, first int) {
	q := &s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next == nil {
		q.next = &trip{keys: make([]string, 0, 16), deadline: time.Now().Add(s.address.Timeout), done: make(chan struct{})}
		if q.closed {
			go s.serveNext()
		} else {
			q.waiting <- struct{}{}
		}
	}
	t, first = q.next, len(q.next.keys)
	t.keys = append(t.keys, keys...)
	return t, first
}

// serve lasts as long as the Store, since a new goroutine would have to grow its stack each time.
func (s *redisStore) serve() {
	for range s.queue.waiting {
		runtime.Gosched() // requests that are ready to run may be about to join
		s.serveNext()
	}
}

func (s *redisStore) serveNext() {
	s.queue.mu.Lock()
	t := s.queue.next
	s.queue.next = nil
	s.queue.mu.Unlock()
	s.travel(context.Background(), t)
	close(t.done)
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.closed {
		q.closed = true
		close(q.waiting)
	}
}

func (s *redisStore) travel(ctx context.Context, t *trip) {
	ctx, cancel := context.WithDeadline(ctx, t.deadline)
	defer cancel()
	st, ok := s.readCells(ctx, t)
	if !ok {
		st, t.err = s.readAny(ctx, t)
	}
	t.status = s.witness.status(st)
}

// readCells is the usual look-up, which needs no script. It leaves whatever is
// unusual to readAny: other keys, an error, a redirection, an index that went back.
func (s *redisStore) readCells(ctx context.Context, t *trip) (st state, ok bool) {
	if slices.ContainsFunc(t.keys, func(key string) bool { return !hasCell(key) }) {
		return st, false
	}
	master, ok := s.client.(*redis.Client)
	if !ok {
		var err error
		if master, err = s.client.(*redis.ClusterClient).MasterForKey(ctx, s.index); err != nil {
			return st, false
		}
	}
	args := append(make([]any, 0, 6+len(t.keys)), "hmget", s.index, "generation", "writes", "fresh", "process")
	// One text for all names, and pointers into a list, save two allocations a key.
	all, names := make([]byte, 0, cellSize*len(t.keys)), make([]string, len(t.keys))
	for _, key := range t.keys {
		all = appendCell(all, key)
	}
	for i, text := 0, string(all); i < len(names); i++ {
		names[i] = text[i*cellSize:][:cellSize]
		args = append(args, &names[i])
	}
	generation, writes := s.witness.latest()
	pipe, fields := master.Pipeline(), redis.NewStringSliceCmd(ctx, args...)
	_ = pipe.Process(ctx, fields) // it only queues
	// These come second: a server that is the same master now was so a moment ago.
	info, now := pipe.Info(ctx, "replication"), pipe.Time(ctx)
	if _, err := pipe.Exec(ctx); err != nil || len(fields.Val()) != 4+len(t.keys) {
		return st, false
	}
	values := fields.Val()
	st = state{values[0], integer(values[1]), values[2], values[3], masterID(info.Val()), now.Val().UnixMilli()}
	if st.generation == generation && st.writes < writes {
		return st, false
	}
	s.witness.saw(st.generation, st.writes)
	t.cells = values[4:]
	return st, true
}

// masterID is what process() is in the scripts.
func masterID(info string) string {
	_, rest, _ := strings.Cut(info, "master_replid:")
	id, _, _ := strings.Cut(rest, "\r")
	if id == "" || !strings.Contains(info, "role:master") {
		return "replica"
	}
	return id
}

func (s *redisStore) readAny(ctx context.Context, t *trip) (state, error) {
	var hashes, cells []byte
	var pointed, direct []int
	for i, key := range t.keys {
		if hasCell(key) {
			cells, direct = appendCell(cells, key), append(direct, i)
		} else {
			hashes, pointed = appendHash(hashes, key), append(pointed, i)
		}
	}
	t.cells = make([]string, len(t.keys))
	positions := slices.Concat(pointed, direct)
	return s.read(ctx, hashes, cells, func(i int, _, items string) error {
		t.cells[positions[i]] = items
		return nil
	})
}

// read visits what each of the hashes points to, and then each of the cells, if it is not empty.
func (s *redisStore) read(ctx context.Context, hashes, cells []byte, visit func(i int, homes, items string) error) (state, error) {
	reply, err := s.run(ctx, readScript, hashes, cells)
	if err != nil {
		return state{}, err
	}
	for answer := range slices.Chunk(reply[6:], 3) {
		if err := visit(int(integer(answer[0])), answer[1], answer[2]); err != nil {
			return state{}, err
		}
	}
	return state{reply[0], integer(reply[1]), reply[2], reply[3], reply[4], integer(reply[5])}, nil
}
