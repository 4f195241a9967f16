package testrig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

const redisAdminPassword = "admin-secret"

// RedisSecurity starts servers that speak only TLS, want a client certificate
// from an authority of their own, and give the gateway's user just the rights
// that docs/redis.md lists. Where it is nil, the servers are open.
type RedisSecurity struct {
	CAFile, CertFile, KeyFile string

	client                     *tls.Config
	serverRules, sentinelRules string
}

// SecureRedis makes the authority, and one certificate for all servers and clients.
func SecureRedis(t testing.TB) *RedisSecurity {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, s := t.TempDir(), &RedisSecurity{}
	save := func(name, kind string, der []byte, err error) string {
		check(err)
		return writeRedisFile(t, dir, name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	caKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	from, until := time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	ca := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority"}, NotBefore: from, NotAfter: until,
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	leaf := &x509.Certificate{Subject: pkix.Name{CommonName: "test"}, NotBefore: from, NotAfter: until, IPAddresses: []net.IP{{127, 0, 0, 1}}}
	der, err := x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey)
	s.CAFile = save("ca.pem", "CERTIFICATE", der, err)
	ca, err = x509.ParseCertificate(der)
	check(err)
	der, err = x509.CreateCertificate(rand.Reader, leaf, ca, key.Public(), caKey)
	s.CertFile = save("cert.pem", "CERTIFICATE", der, err)
	s.client = &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
	s.client.RootCAs.AddCert(ca)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	s.KeyFile = save("key.pem", "PRIVATE KEY", der, err)

	page, err := os.ReadFile(filepath.Join(Root(), "docs", "redis.md"))
	check(err)
	users := regexp.MustCompile(`(?m)^user consentgate [^\r\n]*`).FindAllString(string(page), -1)
	if len(users) != 2 {
		t.Fatalf("docs/redis.md must give a server's user and then a Sentinel's: %q", users)
	}
	s.serverRules, s.sentinelRules = users[0], users[1]
	return s
}

// Start is StartRedis.
func (s *RedisSecurity) Start(t testing.TB, args ...string) *Redis {
	t.Helper()
	if s != nil {
		args = append(strings.Fields("--requirepass "+redisAdminPassword+" --masterauth "+redisAdminPassword+" --"+s.serverRules), args...)
	}
	return startRedis(t, s, "", args...)
}

func (s *RedisSecurity) listen(port string) []string {
	if s == nil {
		return []string{"--port", port}
	}
	return []string{
		"--port", "0", "--tls-port", port, "--tls-replication", "yes", "--tls-cluster", "yes",
		"--tls-ca-cert-file", s.CAFile, "--tls-cert-file", s.CertFile, "--tls-key-file", s.KeyFile,
	}
}

func (s *RedisSecurity) url(kind, place string) string {
	if s == nil {
		return "redis" + kind + "://" + place
	}
	options := url.Values{"ca_file": {s.CAFile}, "cert_file": {s.CertFile}, "key_file": {s.KeyFile}}
	if kind == "+sentinel" {
		options["sentinel_username"], options["sentinel_password"] = []string{"consentgate"}, []string{"PASSWORD"}
	}
	return "rediss" + kind + "://consentgate:PASSWORD@" + place + "?" + options.Encode()
}
