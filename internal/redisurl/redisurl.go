// Package redisurl reads the address of a Redis server, of its Sentinels or of
// a Cluster, and makes clients for it.
package redisurl

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/consentgate/consentgate/internal/textfile"
)

// Commands are those that the gateway's Redis user needs, beside SELECT for a
// database other than 0, and CLUSTER SHARDS and ASKING in a Cluster.
var Commands = []string{
	"eval", "evalsha", "info", "time", "hget", "hmget", "hset", "hdel", "hincrby", "hscan", "get", "set", "del", "pttl",
}

// Address is a parsed address.
type Address struct {
	// Master is the name by which the Sentinels know the server, if there are any.
	Master string
	// Timeout bounds each step of talking to Redis.
	Timeout time.Duration

	cluster                            bool
	hosts                              []string
	database                           int
	username, password                 string
	sentinelUsername, sentinelPassword string
	tls                                *tls.Config
}

// Parse reads an address, and the files that it names. Its errors never quote
// the address, which may hold a password.
//
//	redis[s]://[user:password@]host[:port][/database][?options]
//	redis[s]+sentinel://[user:password@]host[:port],.../master[/database][?options]
//	redis[s]+cluster://[user:password@]host[:port],...[?options]
func Parse(address string) (*Address, error) {
	a := &Address{Timeout: time.Second}
	query, err := a.parse(strings.TrimSpace(address))
	if err != nil {
		return nil, fmt.Errorf("%w: a Redis address looks like redis://host:6379, redis+sentinel://host1,host2,host3/master or redis+cluster://host1,host2", err)
	}
	if err := a.parseOptions(query); err != nil {
		return nil, fmt.Errorf("in the Redis address, %w", err)
	}
	return a, nil
}

func (a *Address) parse(address string) (query string, err error) {
	// net/url does not take a list of hosts, so they are cut out first.
	scheme, rest, _ := strings.Cut(address, "://")
	end := strings.IndexAny(rest+"/", "/?#")
	start := strings.LastIndexByte(rest[:end], '@') + 1
	u, err := url.Parse(scheme + "://" + rest[:start] + "host" + rest[end:])
	if err != nil || u.Fragment != "" || strings.Contains(u.EscapedPath(), "@") {
		return "", errors.New("this is not a URL; percent-encode any of / ? # % in a password")
	}
	a.username = u.User.Username()
	a.password, _ = u.User.Password()

	path, port := strings.Trim(u.Path, "/"), "6379"
	transport, kind, _ := strings.Cut(u.Scheme, "+")
	switch {
	case transport != "redis" && transport != "rediss", kind != "" && kind != "sentinel" && kind != "cluster":
		return "", errors.New("the scheme is unknown")
	case kind == "sentinel":
		port = "26379"
		if a.Master, path, _ = strings.Cut(path, "/"); a.Master == "" {
			return "", errors.New("the master's name is missing")
		}
	case kind == "cluster":
		a.cluster = true
	case strings.Contains(rest[start:end], ","):
		return "", errors.New("only Sentinel and Cluster take several hosts")
	}
	if a.database, err = strconv.Atoi(cmp.Or(path, "0")); err != nil || a.database < 0 || a.cluster && a.database != 0 {
		return "", errors.New("the database must be a number, and 0 in a Cluster")
	}
	for host := range strings.SplitSeq(rest[start:end], ",") {
		h, err := url.Parse("//" + strings.TrimSpace(host))
		if err != nil || h.Hostname() == "" {
			return "", errors.New("a host or its port cannot be read")
		}
		a.hosts = append(a.hosts, net.JoinHostPort(h.Hostname(), cmp.Or(h.Port(), port)))
	}
	if transport == "rediss" {
		a.tls = &tls.Config{MinVersion: tls.VersionTLS12} // each server is checked against the name that is dialled
	}
	return u.RawQuery, nil
}

func (a *Address) parseOptions(query string) error {
	options, err := url.ParseQuery(query)
	if err != nil {
		return errors.New("the options cannot be read; percent-encode any of & ; % + in a value")
	}
	take := func(name string) string {
		defer options.Del(name)
		return options.Get(name)
	}
	if text := take("timeout"); text != "" {
		if a.Timeout, err = time.ParseDuration(text); err != nil || a.Timeout <= 0 {
			return errors.New("timeout takes a duration such as 500ms")
		}
	}
	if a.Master != "" {
		a.sentinelUsername, a.sentinelPassword = take("sentinel_username"), take("sentinel_password")
	}
	if a.tls != nil {
		if err := a.loadTLS(take("ca_file"), take("cert_file"), take("key_file")); err != nil {
			return err
		}
	}
	if len(options) > 0 {
		return errors.New("the only options are timeout; with rediss, ca_file, cert_file and key_file; with Sentinel, sentinel_username and sentinel_password")
	}
	return nil
}

func (a *Address) loadTLS(caFile, certFile, keyFile string) error {
	if caFile != "" {
		pem, err := textfile.Read(caFile)
		if err != nil {
			return fmt.Errorf("ca_file: %w", err)
		}
		if a.tls.RootCAs = x509.NewCertPool(); !a.tls.RootCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("ca_file: %s holds no PEM certificate", caFile)
		}
	}
	if certFile == "" && keyFile == "" {
		return nil
	}
	if certFile == "" {
		return errors.New("key_file needs cert_file")
	}
	// Each connection reads the files, so a renewed certificate needs no restart.
	a.tls.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		cert, certErr := textfile.Read(certFile)
		key, keyErr := textfile.Read(cmp.Or(keyFile, certFile))
		pair, err := tls.X509KeyPair(cert, key)
		if err := cmp.Or(certErr, keyErr, err); err != nil {
			return nil, fmt.Errorf("cert_file and key_file: %w", err)
		}
		return &pair, nil
	}
	_, err := a.tls.GetClientCertificate(nil)
	return err
}

// Client returns a client of the master. It does not connect yet, and it gives
// up soon: a request that waits for Redis is better answered another way.
func (a *Address) Client() redis.UniversalClient {
	o := a.options()
	switch {
	case a.Master != "":
		o.MasterName, o.SentinelUsername, o.SentinelPassword = a.Master, a.sentinelUsername, a.sentinelPassword
		// A client that missed the news of a failover asks again when it reconnects.
		o.ConnMaxLifetime = 30 * time.Second
		return redis.NewFailoverClient(o.Failover())
	case a.cluster:
		cluster := o.Cluster()
		// A dead master sends no redirection, so the client has to look for itself.
		cluster.ClusterStateReloadInterval, cluster.MaxRetries = time.Second, -1
		return redis.NewClusterClient(cluster)
	}
	return redis.NewClient(o.Simple())
}

// Sentinels returns a client of each Sentinel in the address.
func (a *Address) Sentinels() (sentinels []*redis.SentinelClient) {
	if a.Master == "" {
		return nil
	}
	for _, host := range a.hosts {
		o := a.options().Simple()
		o.Addr, o.DB, o.Username, o.Password = host, 0, a.sentinelUsername, a.sentinelPassword
		sentinels = append(sentinels, redis.NewSentinelClient(o))
	}
	return sentinels
}

func (a *Address) options() *redis.UniversalOptions {
	return &redis.UniversalOptions{
		Addrs: a.hosts, DB: a.database, Username: a.username, Password: a.password, TLSConfig: a.tls,
		DialTimeout: a.Timeout, ReadTimeout: a.Timeout, WriteTimeout: a.Timeout, ContextTimeoutEnabled: true,
		DialerRetries: 1, MaxRetries: 1,
		// RESP3 costs a check for pushed messages at each reply, and the rest would need more rights.
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
}
