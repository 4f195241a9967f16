package caller

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/textfile"
)

// outageGrace is how long keys are used, after they were last read, while they
// cannot be read again.
const outageGrace = time.Hour

// keySource keeps one issuer's keys current. Requests drive it, so nothing runs
// while the gateway is idle.
type keySource struct {
	read   func() ([]byte, error)
	maxAge time.Duration
	gap    time.Duration // the least time between two reads
	log    *slog.Logger
	now    func() time.Time

	state atomic.Pointer[keyState]

	mu      sync.Mutex
	reading chan struct{} // closed when the read under way ends
}

type keyState struct {
	keys        *keySet
	read, tried time.Time // when the last good read began, and the last of any kind
	err         error     // of the last read
}

func newKeySource(read func() ([]byte, error), maxAge, gap time.Duration, log *slog.Logger) *keySource {
	s := &keySource{read: read, maxAge: maxAge, gap: gap, log: log, now: time.Now}
	s.state.Store(&keyState{})
	return s
}

func fileKeys(path string, log *slog.Logger) (*keySource, error) {
	read := func() ([]byte, error) { return textfile.ReadAtMost(path, maxDocumentSize) }
	s := newKeySource(read, time.Second, 20*time.Millisecond, log)
	state := s.next(s.state.Load())
	if state.err != nil {
		return nil, fmt.Errorf("jwks_file %s: %w", path, state.err)
	}
	if len(state.keys.keys) == 0 {
		return nil, fmt.Errorf("jwks_file %s: it holds no key for signatures: EC, Ed25519, or RSA of %d bits or more", path, minRSABits)
	}
	s.state.Store(state)
	return s, nil
}

// current returns the same *keySet for as long as the keys are unchanged.
func (s *keySource) current(ctx context.Context, now time.Time) (*keySet, error) {
	state := s.state.Load()
	age := now.Sub(state.read)
	switch {
	case age < s.maxAge*4/5:
		return state.keys, nil
	case age < s.maxAge, state.err != nil && age < outageGrace:
		// Neither a routine read nor an issuer known to be down delays a request.
		s.start()
		return state.keys, nil
	case state.err != nil && now.Sub(state.tried) < s.gap:
		return nil, keysUnavailable(state.err)
	}
	keys, err := s.since(ctx, now.Add(-s.gap))
	if err != nil && age < outageGrace && ctx.Err() == nil {
		return state.keys, nil
	}
	return keys, err
}

// since returns the keys from a read that began at or after a time. It waits for
// the rate limit, so a token under a new key is late at worst, and never refused.
func (s *keySource) since(ctx context.Context, t time.Time) (*keySet, error) {
	for {
		switch state := s.state.Load(); {
		case state.tried.Before(t):
		case state.err != nil:
			return nil, keysUnavailable(state.err)
		default:
			return state.keys, nil
		}
		select {
		case <-s.start():
		case <-ctx.Done():
			return nil, keysUnavailable(ctx.Err())
		}
	}
}

// start begins a read, unless one is under way.
func (s *keySource) start() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reading == nil {
		s.reading = make(chan struct{})
		go s.refresh()
	}
	return s.reading
}

func (s *keySource) refresh() {
	old := s.state.Load()
	time.Sleep(old.tried.Add(s.gap).Sub(s.now()))
	state := s.next(old)
	switch {
	case state.err != nil && old.err == nil:
		s.log.Warn("cannot read the issuer's keys", "error", state.err)
	case state.err == nil && (old.err != nil || state.keys != old.keys):
		s.log.Info("read the issuer's keys", "keys", len(state.keys.keys))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state.Store(state)
	close(s.reading)
	s.reading = nil
}

func (s *keySource) next(old *keyState) *keyState {
	began := s.now()
	keys := old.keys
	document, err := s.read()
	if err == nil && (keys == nil || keys.document != string(document)) {
		keys, err = parseKeySet(document)
	}
	if err != nil {
		return &keyState{keys: old.keys, read: old.read, tried: began, err: err}
	}
	return &keyState{keys: keys, read: began, tried: began}
}

func keysUnavailable(cause error) error {
	return fhir.Unavailable("issuer-unavailable", "The token cannot be checked, because its issuer's keys cannot be had.").Because(cause)
}
