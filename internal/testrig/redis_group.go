package testrig

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// RedisGroup is a master and its replica, under three Sentinels or in a Cluster.
type RedisGroup struct {
	URL string // for the gateway's redis setting
	// Nodes are the first master and its replica. A Cluster has two more masters.
	Nodes     []*Redis
	Sentinels []*Redis

	t testing.TB
}

const sentinelMaster = "main"

// Without these, a first copy waits five seconds, and a replica is late to be heard of.
var replicatePromptly = []string{"--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1"}

// StartRedisSentinel starts a master, a replica and three Sentinels.
func StartRedisSentinel(t testing.TB) *RedisGroup { return (*RedisSecurity)(nil).StartSentinel(t) }

// StartRedisCluster starts three masters, and a replica of the first. The first
// has all the slots but two, so that it has the index, whatever its key.
func StartRedisCluster(t testing.TB) *RedisGroup { return (*RedisSecurity)(nil).StartCluster(t) }

// StartSentinel is StartRedisSentinel.
func (s *RedisSecurity) StartSentinel(t testing.TB) *RedisGroup {
	t.Helper()
	master := s.Start(t, replicatePromptly...)
	replica := s.Start(t, append([]string{"--replicaof", "127.0.0.1", master.port}, replicatePromptly...)...)
	g := &RedisGroup{t: t, Nodes: []*Redis{master, replica}}
	g.await("the replica follows", func() bool { return replica.says("master_link_status:up", "INFO", "replication") })
	config := fmt.Sprintf("sentinel monitor %[1]s 127.0.0.1 %s 2\nsentinel down-after-milliseconds %[1]s 1500\nsentinel failover-timeout %[1]s 3000\n", sentinelMaster, master.port)
	if s != nil {
		config += fmt.Sprintf("sentinel auth-pass %s %s\nrequirepass %[2]s\n%s\n", sentinelMaster, redisAdminPassword, s.sentinelRules)
	}
	var hosts []string
	for range 3 {
		sentinel := startRedis(t, s, config)
		g.Sentinels, hosts = append(g.Sentinels, sentinel), append(hosts, sentinel.Addr)
	}
	g.URL = s.url("+sentinel", strings.Join(hosts, ",")+"/"+sentinelMaster)
	g.awaitAll(g.Sentinels, "num-slaves 1 num-other-sentinels 2", "SENTINEL", "MASTER", sentinelMaster)
	return g
}

// StartCluster is StartRedisCluster.
func (s *RedisSecurity) StartCluster(t testing.TB) *RedisGroup {
	t.Helper()
	g := &RedisGroup{t: t}
	var hosts []string
	for i, slots := range [][]any{{2, 16383}, nil, {0, 0}, {1, 1}} {
		bus := fmt.Sprint(FreePort(t))
		node := s.Start(t, append([]string{
			"--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-node-timeout", "1500", "--cluster-replica-validity-factor", "0",
		}, replicatePromptly...)...)
		node.Do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
		if slots != nil {
			node.Do(append([]any{"CLUSTER", "ADDSLOTSRANGE"}, slots...)...)
		}
		for _, other := range g.Nodes {
			other.Do("CLUSTER", "MEET", "127.0.0.1", node.port, bus)
		}
		g.Nodes, hosts = append(g.Nodes, node), append(hosts, node.Addr)
	}
	g.URL = s.url("+cluster", strings.Join(hosts, ","))
	id := g.Nodes[0].Do("CLUSTER", "MYID")
	g.await("the replica knows its master", func() bool { return g.Nodes[1].says("OK", "CLUSTER", "REPLICATE", id) })
	g.awaitAll(g.Nodes, "slave", "CLUSTER", "NODES")
	g.awaitAll(g.Nodes, "cluster_state:ok", "CLUSTER", "INFO")
	return g
}

// Master waits until the group has a running master, and returns it.
func (g *RedisGroup) Master() (master *Redis) {
	g.t.Helper()
	g.await("there is a master", func() bool {
		i := slices.IndexFunc(g.Nodes[:2], func(node *Redis) bool {
			if g.Sentinels == nil {
				return node.says("role:master", "INFO", "replication") && node.says("cluster_state:ok", "CLUSTER", "INFO")
			}
			return node.running != nil && !slices.ContainsFunc(g.Sentinels, func(sentinel *Redis) bool {
				return sentinel.running != nil && !sentinel.says(" "+node.port+"]", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", sentinelMaster)
			})
		})
		master = g.Nodes[max(i, 0)]
		return i >= 0
	})
	return master
}

// Replica waits until the master's replica has all that was written, and returns it.
func (g *RedisGroup) Replica() *Redis {
	g.t.Helper()
	master, replica := g.Master(), g.Nodes[0]
	if master == replica {
		replica = g.Nodes[1]
	}
	written := master.offset()
	g.await("the replica has caught up", func() bool {
		return replica.says("master_link_status:up", "INFO", "replication") && replica.offset() >= written
	})
	return replica
}

func (r *Redis) offset() (offset int64) {
	_, text, _ := strings.Cut(fmt.Sprint(r.Do("INFO", "replication")), "master_repl_offset:")
	if _, err := fmt.Sscan(text, &offset); err != nil {
		r.t.Fatal(err)
	}
	return offset
}

// Detach makes the replica miss all further writes, until it is promoted or started again.
func (g *RedisGroup) Detach() {
	g.t.Helper()
	replica := g.Replica()
	replica.Do("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong")
	replica.Do("CLIENT", "KILL", "TYPE", "master")
}

// Failover kills the master, and waits until the replica has been elected in its
// place. The old master stays down until the test starts it.
func (g *RedisGroup) Failover() (old *Redis) {
	g.t.Helper()
	old = g.Master()
	old.Stop()
	g.Master()
	return old
}

// SplitBrain has the Sentinels promote the replica, while the old master lives
// on as a master: it no longer lets them in. It is for a group without security.
func (g *RedisGroup) SplitBrain() (old *Redis) {
	g.t.Helper()
	old = g.Master()
	old.Do("ACL", "SETUSER", "default", "-ping", "-publish", "-slaveof", "-replicaof")
	g.await("the replica is promoted", func() bool { return g.Master() != old })
	return old
}

func (g *RedisGroup) awaitAll(servers []*Redis, text string, command ...any) {
	g.t.Helper()
	for _, server := range servers {
		g.await(fmt.Sprint(command, " says ", text), func() bool { return server.says(text, command...) })
	}
}

func (g *RedisGroup) await(what string, done func() bool) {
	g.t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("gave up waiting until %s", what)
		}
	}
}
