package testrig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// Redis is a real redis-server that belongs to one test.
type Redis struct {
	URL  string // redis://127.0.0.1:port
	Addr string // 127.0.0.1:port

	t        testing.TB
	dir      string
	args     []string
	running  *launch.Process
	port     string
	ready    string // what the log says once it serves
	security *RedisSecurity
}

// StartRedis starts redis-server on a free loopback port, in a folder of its
// own, and stops it when the test ends. It saves nothing unless told to: args
// follow the defaults and so override them, as in "--appendonly", "yes".
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return startRedis(t, nil, "", args...)
}

// startRedis starts a Sentinel if it is given a Sentinel's configuration.
func startRedis(t testing.TB, security *RedisSecurity, sentinel string, args ...string) *Redis {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err != nil {
		Missing(t, "redis-server", "apt-get install redis-server, or brew install redis")
	}
	r := &Redis{t: t, dir: t.TempDir(), security: security, ready: "Ready to accept connections"}
	t.Cleanup(r.Stop)
	var first []string
	if sentinel != "" {
		first, r.ready = []string{writeRedisFile(t, r.dir, "sentinel.conf", []byte(sentinel)), "--sentinel"}, "+monitor"
	}
	// Another process may take the port before Redis binds it.
	for attempt := 1; ; attempt++ {
		r.port = strconv.Itoa(FreePort(t))
		r.Addr = "127.0.0.1:" + r.port
		r.URL = security.url("", r.Addr)
		r.args = slices.Concat(first, []string{"--bind", "127.0.0.1", "--dir", r.dir, "--save", ""}, security.listen(r.port), args)
		err := r.start()
		if err == nil {
			return r
		}
		if attempt == 3 || !strings.Contains(err.Error(), "already in use") {
			t.Fatalf("starting redis-server: %v", err)
		}
	}
}

// Do runs a command with all rights, and fails the test if the command fails.
func (r *Redis) Do(args ...any) any {
	r.t.Helper()
	reply, err := r.try(args...)
	if err != nil {
		r.t.Fatalf("%v on %s: %v", args[0], r.Addr, err)
	}
	return reply
}

func (r *Redis) try(args ...any) (any, error) {
	options := &redis.Options{Addr: r.Addr, Protocol: 2, DialerRetries: 1, ReadTimeout: time.Minute}
	if r.security != nil {
		options.TLSConfig, options.Password = r.security.client, redisAdminPassword
	}
	client := redis.NewClient(options)
	defer client.Close()
	return client.Do(context.Background(), args...).Result()
}

// says reports whether the server runs, and has the text in its reply to a command.
func (r *Redis) says(text string, args ...any) bool {
	if r.running == nil {
		return false
	}
	reply, err := r.try(args...)
	return err == nil && strings.Contains(fmt.Sprint(reply), text)
}

func writeRedisFile(t testing.TB, dir, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Stop kills the server with no chance to save, as a crash would. It does
// nothing to a stopped server.
func (r *Redis) Stop() {
	if r.running != nil {
		r.running.Kill()
		r.running = nil
	}
}

// Start starts a stopped server again, on the same port and in the same folder.
func (r *Redis) Start() {
	r.t.Helper()
	if r.running != nil {
		return
	}
	if err := r.start(); err != nil {
		r.t.Fatalf("starting redis-server again: %v", err)
	}
}

func (r *Redis) start() (err error) {
	// The log, unlike a PING, cannot come from some other server on this port,
	// and does not depend on passwords or TLS.
	r.running, err = serve(launch.Command(r.dir, "redis-server", r.args...), 30*time.Second, func(log string) bool {
		return strings.Contains(log, r.ready)
	})
	return err
}
