package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// bench is everything that runs during a benchmark.
type bench struct {
	options
	dir, redis     string
	tokens         []string // each another caller's
	server         *canned
	client         *http.Client
	plain, gateway *node
	cleanups       []func()
}

// longestStart leaves time to build the largest index.
const longestStart = 30 * time.Minute

// node is one consentgate process.
type node struct {
	*launch.Process
	origin, admin string
}

func (b *bench) close() {
	for _, cleanup := range slices.Backward(b.cleanups) {
		cleanup()
	}
}

func (b *bench) setUp(ctx context.Context) (err error) {
	if b.dir, err = os.MkdirTemp("", "consentgate-bench-"); err != nil {
		return err
	}
	b.cleanups = append(b.cleanups, func() { os.RemoveAll(b.dir) })
	if b.redis, err = b.startRedis(); err != nil {
		return fmt.Errorf("starting redis-server, which has to be installed: %w", err)
	}
	if b.binary == "" {
		b.binary, err = launch.Build(ctx, b.dir)
	} else {
		b.binary, err = filepath.Abs(b.binary)
	}
	if err != nil {
		return err
	}

	upstream := httptest.NewUnstartedServer(nil)
	host := upstream.Listener.Addr().String()
	if b.server, err = newCanned("http://"+host+"/fhir", b.options); err != nil {
		return err
	}
	upstream.Config.Handler = b.server
	upstream.Start()
	b.cleanups = append(b.cleanups, upstream.Close)

	signer, err := issuer.New("https://issuer.test")
	if err != nil {
		return err
	}
	for i := range 1000 {
		b.tokens = append(b.tokens, signer.Token(map[string]any{
			"sub": fmt.Sprint("caller-", i), "aud": "bench", "roles": []string{"Reader"},
			"extensions": json.RawMessage(`{"ihe_iua":{"purpose_of_use":[` + treatment + `]}}`),
		}))
	}
	if err := os.WriteFile(filepath.Join(b.dir, "jwks.json"), signer.JWKS(), 0o600); err != nil {
		return err
	}
	b.client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: max(b.connections, soakConnections), DisableCompression: true}}
	if b.plain, err = b.start("reverse_proxy "+host, "/fhir/metadata"); err != nil {
		return err
	}
	b.gateway, err = b.startGateway(ctx, b.server.base, b.redis, "")
	return err
}

// startGateway returns once the gateway decides from its index.
func (b *bench) startGateway(ctx context.Context, server, redis, settings string) (*node, error) {
	// Old audit files are deleted, or a long run would fill the disk.
	n, err := b.start(fmt.Sprintf("fhir_consent %s {\nredis redis://%s\naudit {\nrotate_keep 1\n}\n"+
		"jwt https://issuer.test {\naudience bench\njwks_file jwks.json\n}\n%s\n}", server, redis, settings), "/healthz")
	if err != nil {
		return nil, err
	}
	return n, n.await(ctx, func() bool {
		header, _, err := b.get(ctx, n.origin+"/readyz", http.StatusOK, io.Discard)
		return err == nil && header.Get("Consentgate-Index") == "index"
	})
}

// await waits for what can take minutes, but not once the gateway has logged an error.
func (n *node) await(ctx context.Context, ready func() bool) error {
	var failure error
	err := n.AwaitWithin(longestStart, func() bool {
		if failure = ctx.Err(); strings.Contains(n.Output(), `"level":"error"`) {
			failure = fmt.Errorf("the gateway logged an error:\n%s", n.Output())
		}
		return failure != nil || ready()
	})
	return cmp.Or(err, failure)
}

// memory reads a field of the process's status, in bytes.
func (n *node) memory(field string) (uint64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.Cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, value, _ := strings.Cut(string(status), field+":")
	var kib uint64
	_, err = fmt.Sscan(value, &kib)
	return kib << 10, err
}

// processorTime is what the process has used so far, in user and system mode.
func (n *node) processorTime() (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", n.Cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	const tick = 10 * time.Millisecond // Linux's USER_HZ
	afterName := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	var user, system time.Duration
	_, err = fmt.Sscan(strings.Join(afterName[11:], " "), &user, &system)
	return (user + system) * tick, err
}

var given sync.Map

func freeAddress() (string, error) {
	port, err := launch.ProbePort(0)
	if err != nil {
		return "", err
	}
	// Caddy would share a port that came twice, without a word.
	if _, again := given.LoadOrStore(port, true); again {
		return freeAddress()
	}
	return fmt.Sprint("127.0.0.1:", port), nil
}

func (b *bench) spawn(program string, args ...string) (*launch.Process, error) {
	p, err := launch.Start(launch.Command(b.dir, program, args...))
	if err == nil {
		b.cleanups = append(b.cleanups, p.Kill)
	}
	return p, err
}

func (b *bench) startRedis() (string, error) {
	address, err := freeAddress()
	if err != nil {
		return "", err
	}
	host, port, _ := strings.Cut(address, ":")
	p, err := b.spawn("redis-server", "--bind", host, "--port", port, "--save", "")
	if err != nil {
		return "", err
	}
	return address, p.Await(func() bool { return strings.Contains(p.Output(), "Ready to accept connections") })
}

// start runs a site with one directive, and waits until a path answers.
func (b *bench) start(directive, readyPath string) (*node, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	n := &node{origin: "http://" + address, admin: "off"}
	if b.profile != "" {
		if n.admin, err = freeAddress(); err != nil {
			return nil, err
		}
	}
	caddyfile := fmt.Appendf(nil, "%s%s {\n%s\n}\n", launch.GlobalOptions(n.admin, ""), n.origin, directive)
	if err := os.WriteFile(filepath.Join(b.dir, "Caddyfile"), caddyfile, 0o600); err != nil {
		return nil, err
	}
	if n.Process, err = b.spawn(b.binary, "run", "--config", "Caddyfile"); err != nil {
		return nil, err
	}
	return n, n.Await(launch.Answers(n.origin + readyPath))
}
