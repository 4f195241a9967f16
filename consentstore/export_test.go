package consentstore

import "github.com/redis/go-redis/v9"

// StuckTo makes a new Store one that has missed the news of a failover.
func StuckTo(store Store, master string) Store {
	s := store.(*redisStore)
	_ = s.client.Close()
	s.client = redis.NewClient(&redis.Options{Addr: master})
	return s
}
