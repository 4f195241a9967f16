package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
)

// A layout is what decides which of a pair is the primary.
type layout int

const (
	single layout = iota // the checker, which moves one address
	sentinel
	cluster
)

const sentinelName = "index"

// redisGroup is the Redis that the gateways share: a primary and a spare. The
// spare is a replica, except in the single layout, where it runs only for a failover.
type redisGroup struct {
	layout layout
	pair   [2]*redisProcess
	swaps  atomic.Int32
	// arbiters are the Sentinel, or the Cluster's other primaries.
	arbiters []*redisProcess
	clock    clock // of the pair
}

func (g *redisGroup) primary() *redisProcess { return g.pair[g.swaps.Load()%2] }
func (g *redisGroup) spare() *redisProcess   { return g.pair[(g.swaps.Load()+1)%2] }
func (g *redisGroup) all() []*redisProcess   { return append(g.pair[:], g.arbiters...) }

func (g *redisGroup) start(dir string, l layout) (err error) {
	g.layout, g.clock = l, clock(filepath.Join(dir, "redis-clock"))
	if err := g.clock.set(0); err != nil {
		return err
	}
	for i := range g.pair {
		if g.pair[i], err = newRedisProcess(filepath.Join(dir, fmt.Sprint("redis-", i)), g.clock.faketime()); err != nil {
			return err
		}
	}
	switch l {
	case sentinel:
		return g.startSentinel(dir)
	case cluster:
		return g.startCluster(dir)
	}
	return g.primary().start()
}

func (g *redisGroup) addArbiter(dir string) (*redisProcess, error) {
	p, err := newRedisProcess(filepath.Join(dir, fmt.Sprint("arbiter-", len(g.arbiters))), nil)
	g.arbiters = append(g.arbiters, p)
	return p, err
}

func (g *redisGroup) startSentinel(dir string) error {
	if err := g.primary().start(); err != nil {
		return err
	}
	if err := g.spare().follow(g.primary()); err != nil {
		return err
	}
	p, err := g.addArbiter(dir)
	if err != nil {
		return err
	}
	// Sentinel is slow to give a primary up, so that it fails over only when a fault says so.
	config := fmt.Sprintf("sentinel monitor %s 127.0.0.1 %s 1\nsentinel down-after-milliseconds %[1]s 600000\n", sentinelName, portOf(g.primary().address))
	if err := os.WriteFile(filepath.Join(p.dir, "sentinel.conf"), []byte(config), 0o600); err != nil {
		return err
	}
	return p.run("+slave", "sentinel.conf", "--sentinel")
}

// startCluster gives the primary all the slots but two, so that it has the index.
func (g *redisGroup) startCluster(dir string) error {
	for range 2 {
		if _, err := g.addArbiter(dir); err != nil {
			return err
		}
	}
	for i, slots := range [][]any{{2, 16383}, nil, {0, 0}, {1, 1}} {
		p := g.all()[i]
		bus, err := freeAddress()
		if err != nil {
			return err
		}
		// The timeout is longer than a step of the clock, and only a fault begins an election.
		p.args = []string{"--cluster-enabled", "yes", "--cluster-port", portOf(bus), "--cluster-node-timeout", "7000", "--cluster-replica-no-failover", "yes"}
		if err := p.start(); err != nil {
			return err
		}
		err = p.do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
		if slots != nil {
			err = errors.Join(err, p.do(append([]any{"CLUSTER", "ADDSLOTSRANGE"}, slots...)...))
		}
		for _, other := range g.all()[:i] {
			err = errors.Join(err, other.do("CLUSTER", "MEET", "127.0.0.1", portOf(p.address), portOf(bus)))
		}
		if err != nil {
			return err
		}
	}
	id := g.primary().ask("CLUSTER", "MYID")
	err := g.spare().Await(func() bool { return g.spare().do("CLUSTER", "REPLICATE", id) == nil })
	return errors.Join(err, g.replicate())
}

// links gives one gateway its own way to each process, and returns its setting.
func (g *redisGroup) links() (links []*relay, setting string, err error) {
	if g.layout == single {
		link, err := startRelay(func() string { return g.primary().address })
		if err != nil {
			return nil, "", err
		}
		return []*relay{link}, "redis redis://" + link.Addr().String(), nil
	}
	// Redis has to name the relays: as Sentinel does, as CLUSTER SHARDS does, and in
	// a redirection. All ports have five digits, so no length changes.
	var addresses, renamed []string
	for _, p := range g.all() {
		link, err := startRelay(func() string { return p.address })
		if err != nil {
			return links, "", err
		}
		links, addresses = append(links, link), append(addresses, link.Addr().String())
		forms := []string{"port\r\n:", "127.0.0.1:"}
		if g.layout == sentinel {
			forms = []string{""}
		}
		for _, before := range forms {
			renamed = append(renamed, before+portOf(p.address), before+portOf(link.Addr().String()))
		}
	}
	naming, setting := links, "redis redis+cluster://"+strings.Join(addresses, ",")
	if g.layout == sentinel {
		naming, setting = links[2:], fmt.Sprintf("redis redis+sentinel://%s/%s", addresses[2], sentinelName)
	}
	for _, link := range naming {
		link.answers.Store(strings.NewReplacer(renamed...))
	}
	return links, setting, nil
}

// replicate returns once the spare is a replica of the primary, and can be elected.
func (g *redisGroup) replicate() error {
	switch g.layout {
	case single:
		return g.spare().follow(g.primary())
	case cluster:
		role := "slave,nofailover " + g.primary().ask("CLUSTER", "MYID")
		for _, p := range g.all() {
			if err := p.Await(func() bool {
				return strings.Contains(p.ask("CLUSTER", "NODES"), role) && strings.Contains(p.ask("CLUSTER", "INFO"), "cluster_state:ok")
			}); err != nil {
				return err
			}
		}
	}
	return g.spare().Await(g.spare().linked)
}

// stall keeps the primary's further writes from the replica.
func (g *redisGroup) stall() error {
	return errors.Join(g.spare().do("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong"), g.spare().do("CLIENT", "KILL", "TYPE", "master"))
}

// promote makes the spare the primary.
func (g *redisGroup) promote() (err error) {
	switch next := g.spare(); g.layout {
	case single:
		err = next.do("REPLICAOF", "NO", "ONE")
	case sentinel:
		p := g.arbiters[0]
		if err = p.Await(func() bool { return p.do("SENTINEL", "FAILOVER", sentinelName) == nil }); err == nil {
			err = p.Await(func() bool { return p.says("sentinel", "address="+next.address) })
		}
	case cluster:
		// FORCE does without the old primary, and still needs the votes of the others.
		err = next.AwaitWithin(patience, func() bool {
			return next.do("CLUSTER", "FAILOVER", "FORCE") != nil && next.says("replication", "role:master")
		})
	}
	g.swaps.Add(1)
	return errors.Join(err, g.primary().do("CONFIG", "SET", "masteruser", "", "masterauth", ""))
}

// retire ends the former primary, and brings it back as the replica where there is one.
func (g *redisGroup) retire() error {
	switch g.spare().stop(); g.layout {
	case sentinel:
		return g.spare().follow(g.primary())
	case cluster:
		// It learns from the others that it has been replaced.
		if err := g.spare().startEmpty(); err != nil {
			return err
		}
		return g.replicate()
	}
	return nil
}

func (g *redisGroup) stop() {
	for _, p := range g.all() {
		if p != nil {
			p.stop()
			p.client.Close()
		}
	}
}
