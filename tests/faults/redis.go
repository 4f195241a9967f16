package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// redisProcess is a redis-server that can be started again on its address.
type redisProcess struct {
	address, dir string
	env, args    []string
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
	return p.run("Ready to accept connections", slices.Concat([]string{"--save", "", "--repl-diskless-sync-delay", "0"}, p.args, args)...)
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

// ask returns a command's reply, or "" if that is no text.
func (p *redisProcess) ask(args ...any) string {
	text, _ := p.client.Do(context.Background(), args...).Text()
	return text
}

// says reports whether a section of INFO holds a text.
func (p *redisProcess) says(section, text string) bool {
	return strings.Contains(p.client.Info(context.Background(), section).Val(), text)
}

func (p *redisProcess) stop() {
	if p.Process != nil {
		p.Kill()
	}
}
