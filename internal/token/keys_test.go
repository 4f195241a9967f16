package token

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestNodesAndReloadsAcceptEachOthersTokens(t *testing.T) {
	for name, newStore := range map[string]func(*testing.T) consentstore.Store{
		"memory": func(*testing.T) consentstore.Store { return consentstore.NewMemory() },
		"redis": func(t *testing.T) consentstore.Store {
			store := must(consentstore.OpenRedis(consentstore.RedisOptions{Address: testrig.StartRedis(t).URL, Server: base}))
			t.Cleanup(func() { _ = store.Close() })
			return store
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := gatewaytest.Options{Handler: twoPatients(t), Store: newStore(t)}
			first := start(t, settings(), o)
			early := issued(first.ask())
			expect(t, first.sees(early), "normal restricted")
			o.Idle = true
			second := start(t, settings(), o)
			expect(t, second.sees(early), "normal restricted")
			expect(t, first.sees(issued(second.ask())), "normal restricted")
			issued(first.ask())
			keys := first.bearing("").Get(keysPath).Want(200).Lacks(`"d"`, `"p"`)
			expect(t, keys.Get("keys.#.alg").Raw, `["RS256","RS256"]`)
			expect(t, second.bearing("").Get(keysPath).Body, keys.Body)
		})
	}
}

func TestADaysKeyIsPublishedUntilItsTokensHaveExpired(t *testing.T) {
	now := time.Date(2030, 1, 1, 23, 59, 0, 0, time.UTC)
	d := &dailyKeys{store: consentstore.NewMemory(), now: func() time.Time { return now }}
	published := func() string { return fmt.Sprintf("%s", must(d.published(t.Context()))) }
	old := must(d.signing(t.Context()))
	now = now.Add(maxLifetime)
	fresh := must(d.signing(t.Context()))
	expect(t, published(), fmt.Sprintf("[%s %s]", old.public, fresh.public))
	now = now.Add(10 * time.Minute)
	expect(t, published(), fmt.Sprintf("[%s]", fresh.public))

	d.store = consentstore.NewMemory()
	expect(t, must(d.signing(t.Context())), fresh)
	expect(t, published(), fmt.Sprintf("[%s]", fresh.public))
}

func TestAKeyFileVerifiesUntilItIsRemoved(t *testing.T) {
	old, fresh := keyFile(t), keyFile(t)
	with := func(files ...string) *site { return start(t, settings(files...), gatewaytest.Options{}) }
	early, during, after := issued(with(old).ask()), with(fresh, old), with(fresh)
	expect(t, during.sees(early), "normal restricted")
	expect(t, after.sees(issued(during.ask())), "normal restricted")
	after.bearing(early).Get("Patient/ann").Refused(401, "token-key")
}

func TestKeysAndSecretsAreReadAsPeopleSaveThem(t *testing.T) {
	block := func(kind string, der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}) }
	_, edwards, _ := ed25519.GenerateKey(nil)
	utf16 := func(text []byte) []byte {
		return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))))
	}
	for algorithm, text := range map[string][]byte{
		"RS256": append([]byte("\uFEFF"), block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(must(rsa.GenerateKey(rand.Reader, 2048))))...),
		"ES384": append(block("EC PARAMETERS", []byte{6, 0}), block("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)))))...),
		"EdDSA": utf16(pkcs8(edwards)),
	} {
		s := settings(file(t, text))
		s.Clients[0].Secret, s.Clients[0].SecretFile = "", file(t, utf16([]byte(secret+"\n")))
		g := start(t, s, gatewaytest.Options{})
		expect(t, g.sees(issued(g.ask())), "normal restricted")
		expect(t, g.bearing("").Get(keysPath).Lacks(`"d"`).Get("keys.0.alg").Str, algorithm)
	}
}

func TestWrongSettingsAreNamed(t *testing.T) {
	for want, change := range map[string]func(*Settings){
		"or else public_url":            func(s *Settings) { s.Issuer = "" },
		"with no path":                  func(s *Settings) { s.Issuer = base },
		"must be https":                 func(s *Settings) { s.Issuer = "http://gateway.test" },
		"also a jwt issuer":             func(s *Settings) { s.Issuer = "https://login.test" },
		`lifetime "2h"`:                 func(s *Settings) { s.Lifetime = "2h" },
		"at least one client":           func(s *Settings) { s.Clients = nil },
		"client lab is given twice":     func(s *Settings) { s.Clients[1].ID = "lab" },
		"client lab: its secret is sho": func(s *Settings) { s.Clients[0].Secret = "short" },
		"one of secret and secret_file": func(s *Settings) { s.Clients[0].Secret = "" },
		`grants ["password"]`:           func(s *Settings) { s.Clients[0].Grants = []string{"password"} },
		"Reader, Writer or both":        func(s *Settings) { s.Clients[0].Roles = []string{"Administrator"} },
		`purpose "s|"`:                  func(s *Settings) { s.Clients[0].Purposes = []string{"s|"} },
		`actor "lab"`:                   func(s *Settings) { s.Clients[0].Actor = "lab" },
		"no private key":                func(s *Settings) { s.KeyFiles = []string{file(t, []byte("{}"))} },
		"larger than":                   func(s *Settings) { s.KeyFiles = []string{file(t, make([]byte, maxFileSize+1))} },
		"2048 bits":                     func(s *Settings) { s.KeyFiles = []string{file(t, pkcs8(must(rsa.GenerateKey(rand.Reader, 1024))))} },
	} {
		s := settings()
		change(&s)
		callers := must(caller.NewAuthenticator(caller.Options{Issuers: []caller.Issuer{{URL: "https://login.test", Audiences: []string{base}}}}))
		if _, err := New(Options{Settings: s, Callers: callers}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
