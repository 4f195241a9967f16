package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

const sentinelName = "index"

// redisProcess is a redis-server that can be started again on its address.
type redisProcess struct {
	address, dir string
	env          []string
	client       *redis.Client
	*launch.Process
}

func newRedisProcess(dir string, env []string) (*redisProcess, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: address, ReadTimeout: patience, DialerRetries: 1})
	return &redisProcess{address: address, dir: dir, env: env, client: client}, os.Mkdir(dir, 0o700)
}

func (p *redisProcess) run(ready string, args ...string) (err error) {
	cmd := launch.Command(p.dir, "redis-server", append(args, "--bind", "127.0.0.1", "--port", portOf(p.address))...)
	cmd.Env = append(cmd.Env, p.env...)
	started, err := launch.Start(cmd)
	if err != nil {
		return err
	}
	p.Process = started
	return p.Await(func() bool { return strings.Contains(p.Output(), ready) })
}

// start loads the snapshot, if there is one.
func (p *redisProcess) start(args ...string) error {
	return p.run("Ready to accept connections", append([]string{"--save", "", "--repl-diskless-sync-delay", "0"}, args...)...)
}

func (p *redisProcess) snapshot() string { return filepath.Join(p.dir, "dump.rdb") }

func (p *redisProcess) startEmpty(args ...string) error {
	if err := os.Remove(p.snapshot()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return p.start(args...)
}

func (p *redisProcess) follow(primary *redisProcess) error {
	if err := p.startEmpty("--replicaof", "127.0.0.1", portOf(primary.address)); err != nil {
		return err
	}
	return p.Await(p.linked)
}

func (p *redisProcess) linked() bool { return p.says("replication", "master_link_status:up") }

func (p *redisProcess) do(args ...any) error { return p.client.Do(context.Background(), args...).Err() }

// says reports whether a section of INFO holds a text.
func (p *redisProcess) says(section, text string) bool {
	return strings.Contains(p.client.Info(context.Background(), section).Val(), text)
}

func (p *redisProcess) stop() {
	if p.Process != nil {
		p.Kill()
	}
}

// redisGroup is the Redis that the gateways share: a primary and a spare. With
// a Sentinel the spare is a replica. Without one, it runs only for a failover.
type redisGroup struct {
	pair     [2]*redisProcess
	swaps    atomic.Int32
	sentinel *redisProcess
	clock    clock
}

func (g *redisGroup) primary() *redisProcess { return g.pair[g.swaps.Load()%2] }
func (g *redisGroup) spare() *redisProcess   { return g.pair[(g.swaps.Load()+1)%2] }

func (g *redisGroup) start(dir string, withSentinel bool) (err error) {
	g.clock = clock(filepath.Join(dir, "redis-clock"))
	if err := g.clock.set(0); err != nil {
		return err
	}
	for i := range g.pair {
		if g.pair[i], err = newRedisProcess(filepath.Join(dir, fmt.Sprint("redis-", i)), g.clock.faketime()); err != nil {
			return err
		}
	}
	if err := g.primary().start(); err != nil || !withSentinel {
		return err
	}
	if err := g.spare().follow(g.primary()); err != nil {
		return err
	}
	if g.sentinel, err = newRedisProcess(filepath.Join(dir, "sentinel"), nil); err != nil {
		return err
	}
	// Sentinel is slow to give a primary up, so that it fails over only when a fault says so.
	config := fmt.Sprintf("sentinel monitor %s 127.0.0.1 %s 1\nsentinel down-after-milliseconds %[1]s 600000\n", sentinelName, portOf(g.primary().address))
	if err := os.WriteFile(filepath.Join(g.sentinel.dir, "sentinel.conf"), []byte(config), 0o600); err != nil {
		return err
	}
	return g.sentinel.run("+slave", "sentinel.conf", "--sentinel")
}

// links gives one gateway its own way to each process, and returns its setting.
// With a Sentinel the links are to the pair, in order, and then to the Sentinel.
func (g *redisGroup) links() (links []*relay, setting string, err error) {
	if g.sentinel == nil {
		link, err := startRelay(func() string { return g.primary().address }, nil)
		if err != nil {
			return nil, "", err
		}
		return []*relay{link}, "redis redis://" + link.Addr().String(), nil
	}
	// Sentinel has to name the relays. All ports have five digits, so no length changes.
	var ports []string
	for _, p := range g.pair {
		link, err := startRelay(func() string { return p.address }, nil)
		if err != nil {
			return links, "", err
		}
		links, ports = append(links, link), append(ports, portOf(p.address), portOf(link.Addr().String()))
	}
	link, err := startRelay(func() string { return g.sentinel.address }, strings.NewReplacer(ports...))
	if err != nil {
		return links, "", err
	}
	return append(links, link), fmt.Sprintf("redis redis+sentinel://%s/%s", link.Addr(), sentinelName), nil
}

// replicate returns once the spare is a replica of the primary.
func (g *redisGroup) replicate() error {
	if g.sentinel == nil {
		return g.spare().follow(g.primary())
	}
	return g.spare().Await(g.spare().linked)
}

// stall keeps the primary's further writes from the replica.
func (g *redisGroup) stall() error {
	return errors.Join(g.spare().do("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong"), g.spare().do("CLIENT", "KILL", "TYPE", "master"))
}

// promote makes the spare the primary.
func (g *redisGroup) promote() (err error) {
	next := g.spare()
	if g.sentinel == nil {
		err = next.do("REPLICAOF", "NO", "ONE")
	} else if err = g.sentinel.Await(func() bool { return g.sentinel.do("SENTINEL", "FAILOVER", sentinelName) == nil }); err == nil {
		err = g.sentinel.Await(func() bool { return g.sentinel.says("sentinel", "address="+next.address) })
	}
	g.swaps.Add(1)
	return errors.Join(err, next.do("CONFIG", "SET", "masteruser", "", "masterauth", ""))
}

// retire ends the former primary, and with a Sentinel brings it back as the replica.
func (g *redisGroup) retire() error {
	if g.spare().stop(); g.sentinel == nil {
		return nil
	}
	return g.spare().follow(g.primary())
}

func (g *redisGroup) stop() {
	for _, p := range append(g.pair[:], g.sentinel) {
		if p != nil {
			p.stop()
			p.client.Close()
		}
	}
}
