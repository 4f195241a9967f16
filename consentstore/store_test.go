package consentstore_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/consentstore/storetest"
	"github.com/consentgate/consentgate/internal/testrig"
)

const maxStaleness = 500 * time.Millisecond

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns one more node's view of the test's index.
func open(t testing.TB, address string) consentstore.Store {
	// A busy machine must not look like a slow Redis.
	if !strings.Contains(address, "timeout=") {
		address += map[bool]string{false: "?", true: "&"}[strings.Contains(address, "?")] + "timeout=20s"
	}
	store, err := consentstore.OpenRedis(consentstore.RedisOptions{Address: address, Server: t.Name(), MaxStaleness: maxStaleness})
	check(t, err)
	t.Cleanup(func() { store.Close() })
	return store
}

func advance(t testing.TB, store consentstore.Store) consentstore.Lease {
	t.Helper()
	lease, err := store.Lease(t.Context(), "a", time.Minute)
	check(t, err)
	check(t, store.Advance(t.Context(), lease, "here"))
	return lease
}

func info(t testing.TB, server *testrig.Redis, name string) (value float64) {
	_, text, _ := strings.Cut(fmt.Sprint(server.Do("INFO")), "\n"+name+":")
	_, err := fmt.Sscan(text, &value)
	check(t, err)
	return value
}

// mark leaves what the indexer does once it has searched for n people's duplicates.
func mark(t testing.TB, store consentstore.Store, n int) {
	var nodes sync.WaitGroup
	for node := range 16 {
		nodes.Go(func() {
			for i := node; i < n; i += 16 {
				if _, err := store.Mark(t.Context(), fmt.Sprint(i), time.Hour); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	nodes.Wait()
}

func TestMemory(t *testing.T) {
	storetest.Run(t, func(*testing.T) consentstore.Store { return consentstore.NewMemory() })
}
