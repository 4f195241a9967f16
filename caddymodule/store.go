package caddymodule

import (
	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/consentstore"
)

// storeSettings say where the index is kept.
type storeSettings struct {
	// Redis holds the index. Without it, the index is in this process.
	Redis string `json:"redis,omitempty"`
}

func (s *settings) storeGrammar() grammar {
	return grammar{
		"redis": word(&s.Redis),
	}
}

// stores outlive a reload, so that it needs no new index and drops no request.
var stores = caddy.NewUsagePool()

type storeKey struct{ redis, describes string }

type pooledStore struct{ consentstore.Store }

func (s pooledStore) Destruct() error { return s.Close() }

// openStore returns the store of the index that is described so.
func (h *handler) openStore(describes string) (consentstore.Store, error) {
	redis, err := secret(h.Redis)
	if err != nil {
		return nil, err
	}
	key := storeKey{redis, describes}
	pooled, _, err := stores.LoadOrNew(key, func() (caddy.Destructor, error) {
		if key.redis == "" {
			return pooledStore{consentstore.NewMemory()}, nil
		}
		store, err := consentstore.NewRedis(key.redis, key.describes)
		return pooledStore{store}, err
	})
	if err != nil {
		return nil, err
	}
	h.storeKey = &key
	return pooled.(pooledStore).Store, nil
}
