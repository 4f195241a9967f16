package consentstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// state is what one round trip shows of the index and of the server.
type state struct {
	generation string
	writes     int64
	fresh      string // "" if it never was
	trusted    string // the process in which it was
	running    string
	now        int64
}

// A witness remembers the latest state that this node has seen. A snapshot that
// is restored within one Redis process, or a clock that is set back, shows only
// against that.
type witness struct {
	mu         sync.Mutex
	generation string
	writes     int64
	trusted    string // a new master may have no trace of the old one
	fresh      string
	freshHere  time.Time // when that was, by this node's steady clock
}

// latest must be read before the round trip that it is compared with starts.
func (w *witness) latest() (generation string, writes int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.generation, w.writes
}

func (w *witness) saw(generation string, writes int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if generation != w.generation || writes > w.writes {
		w.generation, w.writes = generation, writes
	}
}

func (w *witness) status(st state) Status {
	status := Status{Generation: st.generation + st.running}
	fresh, err := strconv.ParseInt(st.fresh, 10, 64)
	if err != nil || st.trusted != st.running {
		return status
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	now, age := time.Now(), time.Duration(st.now-fresh)*time.Millisecond
	if w.trusted = st.trusted; st.fresh != w.fresh {
		w.fresh, w.freshHere = st.fresh, now.Add(-age.Abs())
	}
	status.Complete, status.Age = true, max(age, now.Sub(w.freshHere))
	return status
}

// run runs a script of the index, whose reply is empty or begins with the generation and the writes.
func (s *redisStore) run(ctx context.Context, script *redis.Script, args ...any) ([]string, error) {
	generation, writes := s.witness.latest()
	reply, err := script.Run(ctx, s.client, []string{s.index}, append([]any{generation, writes, rand.Text()}, args...)...).StringSlice()
	if err == nil && len(reply) >= 2 {
		s.witness.saw(reply[0], integer(reply[1]))
	}
	return reply, err
}

// integer is 0 for a field that is missing.
func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

func (s *redisStore) Lease(ctx context.Context, holder string, ttl time.Duration) (Lease, error) {
	reply, err := s.run(ctx, leaseScript, holder, ttl.Milliseconds())
	if err != nil {
		return Lease{}, err
	}
	return Lease{Held: reply[2] != "" && ttl > 0, Cursor: reply[3], Generation: reply[0] + reply[4], At: time.UnixMilli(integer(reply[5]))}, nil
}

// Advance is where two masters are kept from both being trusted. The old one
// gets no more Advances once most Sentinels name the new one, and the new one's
// count only when the old one's last is too old.
func (s *redisStore) Advance(ctx context.Context, lease Lease, cursor string) error {
	master, err := s.electedMaster(ctx)
	if err != nil {
		return err
	}
	s.witness.mu.Lock()
	former := s.witness.trusted
	s.witness.mu.Unlock()
	reply, err := s.run(ctx, advanceScript, lease.Generation, lease.At.UnixMilli(), cursor, s.maxStaleness.Milliseconds(), master, former)
	if err == nil && len(reply) == 0 {
		return ErrLost
	}
	return err
}

// electedMaster is the run id that most Sentinels give for the master, or "" without Sentinel.
func (s *redisStore) electedMaster(ctx context.Context) (string, error) {
	if len(s.sentinels) == 0 {
		return "", nil
	}
	answers := make(chan *redis.MapStringStringCmd, len(s.sentinels))
	for _, sentinel := range s.sentinels {
		go func() { answers <- sentinel.Master(ctx, s.address.Master) }()
	}
	votes, failures := map[string]int{}, error(nil)
	for range s.sentinels {
		master, err := (<-answers).Result()
		id := master["runid"]
		if votes[id]++; id != "" && votes[id] > len(s.sentinels)/2 {
			return id, nil
		}
		failures = errors.Join(failures, err)
	}
	return "", errors.Join(fmt.Errorf("no majority of the %d Sentinels names one master", len(s.sentinels)), failures)
}
