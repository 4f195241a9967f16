// Package seal turns state into tokens for links. A client can neither read nor
// alter one, and every node of a deployment can open it.
package seal

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/fhir"
)

const (
	// State longer than this waits in the Store, so that a link stays under 2 kB.
	maxInline = 1024
	// While the Store fails a link may be longer, but under the 8 kB that proxies take.
	maxInlineAlone = 5000
	// Lengths are rounded up, so that they do not show how far a search has come.
	padding  = 256
	saltSize = 16

	keyName     = "link-key"
	keyLifetime = 10 * 365 * 24 * time.Hour
	keyRecheck  = 5 * time.Second
	keysKept    = 3
)

var encoding = base64.RawURLEncoding.Strict()

// Sealer seals and opens tokens under a key that the nodes share through the Store.
type Sealer struct {
	store consentstore.Store
	given []byte // a key that needs no Store

	mu      sync.Mutex
	keys    [][]byte // the current one, and those before
	checked time.Time
}

// New returns a Sealer. Until the Store answers, it seals under a key of its own.
func New(store consentstore.Store) *Sealer {
	return &Sealer{store: store, keys: [][]byte{[]byte(rand.Text())}}
}

// WithSecret returns a Sealer whose key comes from a secret that all nodes are given.
func WithSecret(store consentstore.Store, secret string) *Sealer {
	return &Sealer{store: store, given: []byte(secret)}
}

// Run fetches the key ahead of need, so that this node has it when the Store fails.
func (s *Sealer) Run(ctx context.Context) {
	for {
		wait := keyRecheck
		if _, err := s.currentKeys(ctx, true); err != nil {
			wait = time.Second
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}

// currentKeys offers this node's key to the Store, so that it outlives a flush,
// and takes the Store's if that has another. It returns keys even with an error.
func (s *Sealer) currentKeys(ctx context.Context, force bool) ([][]byte, error) {
	if s.given != nil {
		return [][]byte{s.given}, nil
	}
	s.mu.Lock()
	keys, due := s.keys, force || time.Since(s.checked) > keyRecheck
	s.mu.Unlock()
	if !due {
		return keys, nil
	}
	key, err := s.store.Share(ctx, keyName, keys[0], keyLifetime)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checked = time.Now()
	if err != nil {
		return s.keys, unreachable(err)
	}
	if !bytes.Equal(key, s.keys[0]) {
		s.keys = append([][]byte{key}, s.keys[:min(len(s.keys), keysKept-1)]...)
	}
	return s.keys, nil
}

func unreachable(err error) error {
	return fhir.Unavailable("index-unreachable", "The store that this link depends on cannot be reached. "+
		"Try again, or start again from the first request.").Because(err)
}

type envelope struct {
	Expires int64           `json:"e"`
	State   json.RawMessage `json:"s,omitempty"`
	Stashed string          `json:"r,omitempty"`
}

// Seal returns a token that Open accepts for the same purpose, for as long as lifetime.
func (s *Sealer) Seal(ctx context.Context, purpose string, state any, lifetime time.Duration) (string, error) {
	keys, _ := s.currentKeys(ctx, false) // a link that this node alone can open is better than none
	encoded, err := json.Marshal(state)
	if err != nil {
		return "", err
	}
	e := envelope{Expires: time.Now().Add(lifetime).Unix(), State: encoded}
	if len(encoded) > maxInline {
		name := "link:" + rand.Text()
		if _, err := s.store.Share(ctx, name, encrypt(keys[0], purpose, encoded), lifetime); err == nil {
			e.Stashed, e.State = name, nil
		} else if len(encoded) > maxInlineAlone {
			return "", unreachable(err)
		}
	}
	plain, err := json.Marshal(e)
	if err != nil {
		return "", err
	}
	plain = append(plain, bytes.Repeat([]byte{' '}, -len(plain)&(padding-1))...)
	return encoding.EncodeToString(encrypt(keys[0], purpose, plain)), nil
}

// Open reads a token's state.
func (s *Sealer) Open(ctx context.Context, purpose, token string, state any) error {
	invalid := fhir.Invalid("link-invalid", "This link was altered, or is not from this gateway. Start again from the first request.")
	expired := fhir.Refuse(http.StatusGone, "link-expired", "This link has expired. Start again from the first request.").Typed("expired")
	sealed, err := encoding.DecodeString(token)
	if err != nil || encoding.EncodedLen(len(sealed)) != len(token) { // the decoder skips line breaks
		return invalid
	}
	var plain, key []byte
	for _, force := range []bool{false, true} {
		keys, err := s.currentKeys(ctx, force)
		if i := slices.IndexFunc(keys, func(k []byte) bool { plain = decrypt(k, purpose, sealed); return plain != nil }); i >= 0 {
			key = keys[i]
			break
		}
		if err != nil { // it may be under a key that this node has yet to learn
			return err
		}
	}
	var e envelope
	if json.Unmarshal(plain, &e) != nil {
		return invalid
	}
	if time.Now().Unix() > e.Expires {
		return expired
	}
	if e.Stashed != "" {
		stashed, err := s.store.Share(ctx, e.Stashed, nil, 0)
		if err != nil {
			return unreachable(err)
		}
		if e.State = decrypt(key, purpose, stashed); e.State == nil {
			return expired
		}
	}
	return json.Unmarshal(e.State, state)
}

// Each token has a key of its own, so no number of tokens wears the shared key
// out, and the nonce can be constant.
func aead(key, salt []byte, purpose string) cipher.AEAD {
	derived, _ := hkdf.Key(sha256.New, key, salt, "consentgate link v1 "+purpose, 32) // fails only on other lengths
	block, _ := aes.NewCipher(derived)
	gcm, _ := cipher.NewGCM(block)
	return gcm
}

func encrypt(key []byte, purpose string, plain []byte) []byte {
	salt := make([]byte, saltSize)
	rand.Read(salt) //nolint:errcheck // it never fails
	return aead(key, salt, purpose).Seal(salt, make([]byte, 12), plain, nil)
}

// decrypt returns nil for anything that encrypt did not make with this key and purpose.
func decrypt(key []byte, purpose string, sealed []byte) []byte {
	if len(sealed) < saltSize {
		return nil
	}
	plain, _ := aead(key, sealed[:saltSize], purpose).Open(nil, make([]byte, 12), sealed[saltSize:], nil)
	return plain
}
