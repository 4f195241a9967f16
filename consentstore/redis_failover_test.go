package consentstore_test

import (
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/testrig"
)

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func follow(t *testing.T, store consentstore.Store) error {
	lease, err := store.Lease(t.Context(), "a", time.Minute)
	if err != nil {
		return err
	}
	return store.Advance(t.Context(), lease, "here")
}

// heal does the indexer's part until the index is complete, and returns how long that took.
func heal(t *testing.T, store consentstore.Store) time.Duration {
	t.Helper()
	began := time.Now()
	eventually(t, "the index is complete", func() bool {
		errFollow := follow(t, store)
		_, status, err := store.Lookup(t.Context(), nil)
		return errFollow == nil && err == nil && status.Complete
	})
	return time.Since(began)
}

// wantNewMaster wants a node to find the new master, and to trust it only once no node can trust the old one.
func wantNewMaster(t *testing.T, store consentstore.Store) {
	t.Helper()
	eventually(t, "the new master answers", func() bool {
		_, status, err := store.Lookup(t.Context(), []string{"Patient/missed"})
		if status.Complete {
			t.Fatal("the new master's index is trusted as it is")
		}
		return err == nil
	})
	if took := heal(t, store); took < maxStaleness-time.Millisecond {
		t.Errorf("the new master's index is trusted after %s", took)
	}
}

func TestSentinelAndCluster(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testrig.RedisSecurity, testing.TB) *testrig.RedisGroup{
		"Sentinel": (*testrig.RedisSecurity).StartSentinel, "Cluster": (*testrig.RedisSecurity).StartCluster,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			group := start(testrig.SecureRedis(t), t)
			suite(t, group.URL)
			t.Run("distrusts a promoted replica that missed a write", func(t *testing.T) {
				writer, reader := open(t, group.URL), open(t, group.URL)
				check(t, writer.Put(t.Context(), deny("kept")))
				heal(t, reader)
				wantNoRefusals(t, append(group.Sentinels, group.Nodes...)...)
				group.Detach()
				check(t, writer.Put(t.Context(), deny("missed")))
				group.Failover()

				wantNewMaster(t, reader)
				found, _, err := reader.Lookup(t.Context(), []string{"Patient/kept", "Patient/missed"})
				if err != nil || len(found) != 1 {
					t.Errorf("the replica was to have the first write alone: %v, %v", found, err)
				}
				eventually(t, "the writer finds the new master", func() bool { return writer.Put(t.Context(), deny("missed")) == nil })
			})
		})
	}
}

func TestAnOldMasterThatLivesOnIsNotMadeFresh(t *testing.T) {
	t.Parallel()
	group := testrig.StartRedisSentinel(t)
	store := open(t, group.URL)
	heal(t, store)
	group.Replica()
	old := group.SplitBrain()

	stranded := consentstore.StuckTo(open(t, group.URL), old.Addr)
	if err := follow(t, stranded); err == nil || !strings.Contains(err.Error(), "Sentinels") {
		t.Errorf("on the old master: %v", err)
	}
	eventually(t, "the node leaves the old master", func() bool {
		_, status, err := store.Lookup(t.Context(), nil)
		return err == nil && !status.Complete
	})
	wantNewMaster(t, store)
	if _, status, err := stranded.Lookup(t.Context(), nil); err != nil || status.Age < maxStaleness {
		t.Errorf("both are trusted: %+v, %v", status, err)
	}

	group.Sentinels[0].Stop()
	heal(t, store)
	group.Sentinels[1].Stop()
	if err := follow(t, store); err == nil || !strings.Contains(err.Error(), "no majority") {
		t.Errorf("with one Sentinel of three: %v", err)
	}
}

func TestAMasterThatWasAReplicaMeanwhileIsANewMaster(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	store := open(t, server.URL)
	lease := advance(t, store)
	// The other server never gives a copy, so all that changes is the role.
	host, port, _ := net.SplitHostPort(testrig.StartRedis(t, "--requirepass", "x").Addr)
	server.Do("REPLICAOF", host, port)
	for _, key := range []string{"Patient/1", "urn:x|1"} {
		if _, status, _ := store.Lookup(t.Context(), []string{key}); status.Complete {
			t.Error("a replica is trusted")
		}
	}
	server.Do("REPLICAOF", "NO", "ONE")
	if err := store.Advance(t.Context(), lease, "further"); !errors.Is(err, consentstore.ErrLost) {
		t.Errorf("a lease from before: %v", err)
	}
	wantNewMaster(t, store)
}

func TestANewMasterWithNoTraceOfTheIndexWaitsToo(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	store := open(t, server.URL)
	heal(t, store)
	server.Stop()
	server.Start()
	wantNewMaster(t, store)

	server.Stop()
	server.Start()
	if advance(t, store); advance(t, store).Cursor != "here" {
		t.Error("the index would be built again and again while it waits")
	}
}

func TestTheIndexFollowsItsSlotToAnotherNode(t *testing.T) {
	t.Parallel()
	group := testrig.StartRedisCluster(t)
	store := open(t, group.URL)
	check(t, store.Put(t.Context(), deny("1")))
	heal(t, store)
	from, to := group.Nodes[0], group.Nodes[2]
	key := indexKey(from)
	slot, id := from.Do("CLUSTER", "KEYSLOT", key), to.Do("CLUSTER", "MYID")
	host, port, _ := net.SplitHostPort(to.Addr)
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", id)
	from.Do("MIGRATE", host, port, key, 0, 20_000)
	wantNewMaster(t, store)

	to.Do("CLUSTER", "SETSLOT", slot, "NODE", id)
	from.Do("CLUSTER", "SETSLOT", slot, "NODE", id)
	if found, status, err := store.Lookup(t.Context(), []string{"Patient/1"}); err != nil || !status.Complete || len(found) != 1 {
		t.Errorf("%v, %+v, %v", found, status, err)
	}
}
