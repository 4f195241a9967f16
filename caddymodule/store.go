package caddymodule

import (
	"cmp"
	"context"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/redisurl"
)

// storeSettings say where the index is kept.
type storeSettings struct {
	// Redis is the address of the server, Sentinels or Cluster that hold the
	// index. Without it, the index is in this process.
	Redis string `json:"redis,omitempty"`
}

func (s *settings) storeGrammar() grammar {
	return grammar{
		"redis": word(&s.Redis),
	}
}

// redisLog takes what go-redis would print beside Caddy's log, in another format.
// The failures among it reach the log anyway, as errors of the index.
type redisLog struct{}

func (redisLog) Printf(_ context.Context, format string, args ...any) {
	caddy.Log().Named("redis").Sugar().Debugf(format, args...)
}

func init() { redis.SetLogger(redisLog{}) }

// stores outlive a reload, so that it needs no new index and drops no request.
var stores = caddy.NewUsagePool()

type storeKey = consentstore.RedisOptions

type pooledStore struct{ consentstore.Store }

func (s pooledStore) Destruct() error { return s.Close() }

// redisClient returns a new client that connects as the store does, or nil without Redis.
func (s *storeSettings) redisClient() (redis.UniversalClient, error) {
	text, err := secret(s.Redis)
	if err != nil || text == "" {
		return nil, err
	}
	address, err := redisurl.Parse(text)
	if err != nil {
		return nil, err
	}
	return address.Client(), nil
}

// openStore returns the store of the index that is described so.
func (h *handler) openStore(describes string) (consentstore.Store, error) {
	address, err := secret(h.Redis)
	if err != nil {
		return nil, err
	}
	key := storeKey{Address: address, Server: describes}
	if address != "" {
		key.MaxStaleness = cmp.Or(time.Duration(h.MaxStaleness), indexer.DefaultMaxStaleness)
	}
	pooled, _, err := stores.LoadOrNew(key, func() (caddy.Destructor, error) {
		if address == "" {
			return pooledStore{consentstore.NewMemory()}, nil
		}
		store, err := consentstore.OpenRedis(key)
		return pooledStore{store}, err
	})
	if err != nil {
		return nil, err
	}
	h.storeKey = &key
	return pooled.(pooledStore).Store, nil
}
