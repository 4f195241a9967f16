package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/testrig/launch"
	"github.com/consentgate/consentgate/internal/testrig/skew"
)

// publicURL stands for a load balancer. Nothing connects to it.
const publicURL = "http://gateway.test"

// node is one gateway.
type node struct {
	*launch.Process
	number         int
	address, admin string
	dir, binary    string
	disk           *disk
	clock          clock
	links          []*relay // to Redis
	caddyfile      func(more string) string
	reads          atomic.Int32 // under way
	ledger         *ledger
}

func (r *rig) addNode(store *redisGroup) (err error) {
	n := &node{number: len(r.nodes), binary: r.binary, ledger: &r.ledger}
	n.dir = filepath.Join(r.dir, fmt.Sprint("gateway-", n.number))
	r.nodes = append(r.nodes, n)
	if n.address, err = freeAddress(); err != nil {
		return err
	}
	if n.admin, err = freeAddress(); err != nil {
		return err
	}
	if n.disk, err = newDisk(filepath.Join(n.dir, "data")); err != nil {
		return err
	}
	n.clock = clock(filepath.Join(n.dir, "clock"))
	if err := n.clock.set(n.offset(0)); err != nil {
		return err
	}
	var redisSetting string
	if store != nil {
		if n.links, redisSetting, err = store.links(); err != nil {
			return err
		}
	}
	n.caddyfile = func(more string) string {
		return launch.GlobalOptions(n.admin, "") + fmt.Sprintf(`http://%s {
	fhir_consent %s/fhir {
		public_url %s
		header_up %s %d
		%s
		max_staleness %s
		feed_overlap 10s
		jwt %s {
			audience %[3]s
		}
		audit {
			file data/audit.ndjson
			rotate_size 4MiB
			rotate_keep 1
			fhir_url %[9]s
		}
		%s
	}
}
`, n.address, r.server.url(), publicURL, nodeHeader, n.number, redisSetting, r.staleness, r.issuerService.url(), r.sinkService.url(), more)
	}
	if err := n.configure(""); err != nil {
		return err
	}
	return n.launch()
}

func (n *node) configure(more string) error {
	return os.WriteFile(filepath.Join(n.dir, "Caddyfile"), []byte(n.caddyfile(more)), 0o600)
}

func (n *node) launch() error {
	cmd := launch.Command(n.dir, n.binary, "run", "--config", "Caddyfile")
	cmd.Env = append(cmd.Env, skew.Variable+"="+string(n.clock))
	started, err := launch.Start(cmd)
	if err == nil {
		n.Process = started
	}
	return err
}

// start waits until the gateway listens, which is before it can decide.
func (n *node) start() error {
	n.checkLog()
	if err := n.launch(); err != nil {
		return err
	}
	return n.Await(launch.Answers("http://" + n.address + "/healthz"))
}

var prober = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// mode is how the gateway says that it decides, or "" if it is not ready.
func (n *node) mode() string {
	res, err := prober.Get("http://" + n.address + "/readyz")
	if err != nil {
		return ""
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return ""
	}
	return res.Header.Get("Consentgate-Index")
}

func (n *node) ready() bool   { return n.mode() != "" }
func (n *node) indexed() bool { return n.mode() == indexer.Indexed }

func (n *node) reload(more string) error {
	if err := n.configure(more); err != nil {
		return err
	}
	if out, err := launch.Command(n.dir, n.binary, "reload", "--config", "Caddyfile").CombinedOutput(); err != nil {
		return fmt.Errorf("reloading gateway %d: %w: %s", n.number, err, out)
	}
	return nil
}

// checkLog looks for what a restart would otherwise hide.
func (n *node) checkLog() {
	log := n.Output()
	for _, text := range []string{"DATA RACE", "panic", "fatal error"} {
		if at := strings.Index(log, text); at >= 0 {
			n.ledger.find(crashed, "the log of gateway %d has: %.3000s", n.number, log[at:])
		}
	}
}

func (n *node) stop() {
	if n.Process != nil {
		n.Kill()
	}
	for _, link := range n.links {
		link.stop()
	}
	if n.disk != nil {
		n.disk.remove()
	}
}
