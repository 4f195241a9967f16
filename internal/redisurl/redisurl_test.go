package redisurl

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/consentgate/consentgate/internal/testrig"
)

func TestAddressesAreRead(t *testing.T) {
	for address, want := range map[string]string{
		"redis://host":                      `[host:6379] 0 "" : : false false 1s`,
		" REDIS://:p%2Fw@[::1]:7000/2 \r\n": `[[::1]:7000] 2 "" :p/w : false false 1s`,
		"rediss://u:p@w,d@host/?timeout=2s": `[host:6379] 0 "" u:p@w,d : false true 2s`,
		"redis+cluster://u:p@a:1,b,[::1]":   `[a:1 b:6379 [::1]:6379] 0 "" u:p : true false 1s`,
		"rediss+sentinel://u:p@a, b:2/main/4?sentinel_username=s&sentinel_password=t": `[a:26379 b:2] 4 "main" u:p s:t false true 1s`,
	} {
		a, err := Parse(address)
		if err != nil {
			t.Errorf("%s: %v", address, err)
			continue
		}
		got := fmt.Sprintf("%v %d %q %s:%s %s:%s %t %t %s", a.hosts, a.database, a.Master, a.username, a.password,
			a.sentinelUsername, a.sentinelPassword, a.cluster, a.tls != nil, a.Timeout)
		if got != want {
			t.Errorf("%s:\ngot  %s\nwant %s", address, got, want)
		}
	}
}

func TestABadAddressIsExplainedWithoutItsPassword(t *testing.T) {
	for address, cause := range map[string]string{
		"":                                          "not a URL",
		"localhost:6379":                            "redis://host:6379",
		"http://:hunter2@host":                      "scheme",
		"redis://:hunter2@bad host":                 "a host or",
		"redis://:hunter2@host:port":                "port",
		"redis://:hunter2@":                         "a host or",
		"redis://u:hunter2/x@host":                  "percent-encode",
		"redis://u:hunter2#x@host":                  "percent-encode",
		"redis://u:hunter2%zz@host":                 "percent-encode",
		"redis://u:1?hunter2@host":                  "only options",
		"redis://:hunter2@a,b":                      "several hosts",
		"redis://:hunter2@host/first":               "database",
		"redis+cluster://:hunter2@host/1":           "0 in a Cluster",
		"redis+sentinel://:hunter2@a,b":             "master's name",
		"redis://host?password=hunter2":             "only options",
		"redis://:hunter2@host?ca_file=ca.pem":      "with rediss",
		"redis://:hunter2@host?timeout=5":           "duration",
		"rediss://:hunter2@host?ca_file=none.pem":   "none.pem",
		"rediss://host?ca_file=redisurl.go":         "no PEM certificate",
		"rediss://:hunter2@host?cert_file=none.pem": "none.pem",
		"rediss://:hunter2@host?key_file=key.pem":   "needs cert_file",
	} {
		if _, err := Parse(address); err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", address, err)
		}
	}
}

func TestCertificatesAreReadAsWindowsSavesThem(t *testing.T) {
	security := testrig.SecureRedis(t)
	server := security.Start(t)
	for _, path := range []string{security.CAFile, security.CertFile, security.KeyFile} {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		saved, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+strings.ReplaceAll(string(text), "\n", "\r\n"))))
		if err := os.WriteFile(path, saved, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	a, err := Parse(server.URL)
	if err != nil {
		t.Fatal(err)
	}
	client := a.Client()
	defer client.Close()
	if err := client.Time(t.Context()).Err(); err != nil {
		t.Error(err)
	}
}
