package doctor

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/redisurl"
)

const fixRedisUser = "Give the gateway's Redis user the rights that docs/redis.md lists."

// Redis checks the server, or each master of a Cluster. It leaves the client unfit for use.
func (r *Report) Redis(ctx context.Context, client redis.UniversalClient) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	const fix = "Check the address, user, password and TLS options in the redis setting, and that Redis is up."
	var masters []*redis.Client
	switch c := client.(type) {
	case *redis.Client:
		masters = append(masters, c)
	case *redis.ClusterClient:
		var mu sync.Mutex
		err := c.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
			mu.Lock()
			defer mu.Unlock()
			masters = append(masters, master)
			return nil
		})
		if err != nil || masters == nil {
			r.Fail("redis", fix, "The Cluster does not name its masters: %v", err)
		}
		slices.SortFunc(masters, func(a, b *redis.Client) int { return strings.Compare(a.Options().Addr, b.Options().Addr) })
	}
	for _, master := range masters {
		name := "Redis at " + master.Options().Addr
		if master.Options().Addr == "FailoverClient" {
			name = "The Sentinels' master"
		}
		text, err := master.Info(ctx).Result()
		if redis.IsPermissionError(err) {
			r.Fail("redis", fixRedisUser, "%s refuses INFO: %v", name, err)
			continue
		} else if err != nil {
			r.Fail("redis", fix, "%s cannot be used: %v", name, err)
			continue
		}
		n := node{r, ctx, master, name, map[string]string{}}
		for line := range strings.Lines(text) {
			key, value, _ := strings.Cut(strings.TrimSpace(line), ":")
			n.info[key] = value
		}
		if _, cluster := client.(*redis.ClusterClient); n.role(cluster) {
			n.rights()
			n.memory()
			n.persistence()
			n.openness()
		}
	}
}

type node struct {
	*Report
	ctx    context.Context
	client *redis.Client
	name   string
	info   map[string]string
}

func (n node) role(cluster bool) bool {
	switch {
	case n.info["redis_mode"] == "sentinel":
		n.Fail("redis", "Write the address as redis+sentinel://HOST:PORT/MASTER.", "%s is a Sentinel.", n.name)
	case n.info["cluster_enabled"] == "1" && !cluster:
		n.Fail("redis", "Write the address as redis+cluster://HOST:PORT.", "%s is part of a Cluster.", n.name)
	case n.info["role"] == "slave":
		n.Fail("redis", "Give the master's address, or that of its Sentinels.", "%s is a replica, and takes no writes.", n.name)
	default:
		n.OK("redis", "%s is a master, version %s.", n.name, n.info["redis_version"])
		return true
	}
	return false
}

// rightsScript asks which commands the user may not run, and runs none of them.
// Before Redis 7 it cannot ask.
const rightsScript = `
if not redis.acl_check_cmd then return false end
local denied = {}
for _, line in ipairs(ARGV) do
	local words = {}
	for word in string.gmatch(line, '%S+') do words[#words + 1] = word end
	local asked, allowed = pcall(redis.acl_check_cmd, unpack(words))
	if asked and not allowed then denied[#denied + 1] = words[1] end
end
return denied`

// example is a command with as many arguments as Redis wants for it.
func example(command string) string {
	const key = " consentgate:doctor"
	switch command {
	case "time", "info":
		return command
	case "eval", "evalsha", "wait":
		return command + " 0 0"
	case "get", "del", "pttl":
		return command + key
	case "hset", "hincrby":
		return command + key + " 0 0"
	}
	return command + key + " 0"
}

func (n node) rights() {
	var args []any
	for _, command := range redisurl.Commands {
		args = append(args, example(command))
	}
	switch denied, err := n.client.Eval(n.ctx, rightsScript, nil, args...).StringSlice(); {
	case errors.Is(err, redis.Nil):
		n.OK("redis", "It runs scripts. It is too old to say which other commands the user may run.")
	case err != nil:
		n.Fail("redis", fixRedisUser, "%s runs no script: %v", n.name, err)
	case len(denied) > 0:
		n.Fail("redis", fixRedisUser, "%s denies the user these, on keys that begin with consentgate: %s.", n.name, strings.Join(denied, ", "))
	default:
		n.OK("redis", "The user may run every command that the index needs.")
	}
}

func (n node) memory() {
	limit, _ := strconv.ParseFloat(n.info["maxmemory"], 64)
	used, _ := strconv.ParseFloat(n.info["used_memory"], 64)
	switch policy := n.info["maxmemory_policy"]; {
	case policy == "":
		n.Warn("redis", "Make sure that maxmemory-policy is noeviction.", "%s does not tell its eviction policy.", n.name)
	case policy != "noeviction":
		n.Warn("redis", "Set maxmemory-policy to noeviction.",
			"%s has the eviction policy %s. When memory is short it may drop the index, which is then built again, or locks and link keys.", n.name, policy)
	default:
		n.OK("redis", "It evicts nothing.")
	}
	if limit > 0 && used > 0.9*limit {
		n.Warn("redis", "Raise maxmemory.", "%s uses %.0f%% of its maxmemory. When it is full, the index cannot stay current.", n.name, 100*used/limit)
	}
}

func (n node) persistence() {
	if n.info["rdb_last_bgsave_status"] == "err" || n.info["aof_last_write_status"] == "err" {
		n.Fail("redis", "Free or repair its disk; its log has the cause.", "%s could not save to disk, and may refuse writes until it can.", n.name)
		return
	}
	if n.info["aof_enabled"] == "1" {
		n.OK("redis", "It keeps an append-only file, so the index outlasts a restart.")
		return
	}
	const fix, cost = "Set appendonly to yes.", "a restart loses no Consent, but the index has to be built again"
	switch config, err := n.client.ConfigGet(n.ctx, "save").Result(); {
	case err != nil:
		n.Warn("redis", fix+" Or see that it takes snapshots.", "%s keeps no append-only file, and does not tell this user whether it takes snapshots. Without them, %s.", n.name, cost)
	case config["save"] == "":
		n.Warn("redis", fix, "%s saves nothing: %s.", n.name, cost)
	default:
		n.OK("redis", "It takes snapshots, so most of the index outlasts a restart.")
	}
}

func (n node) openness() {
	o := n.client.Options()
	if o.TLSConfig != nil && o.TLSConfig.GetClientCertificate != nil && o.Password == "" {
		return // the certificate is the credential
	}
	// RESET signs a connection out, and every user may send it.
	conn := n.client.Conn()
	defer conn.Close()
	if o.Password == "" || conn.Do(n.ctx, "reset").Err() == nil && conn.Ping(n.ctx).Err() == nil {
		n.Warn("redis", "Give the gateway a user with a password, and turn the user `default` off or give it a password too.",
			"%s also answers without a password. It holds patient data, and whoever can write to it can lift an opt-out.", n.name)
	}
}
