package policy

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/open-policy-agent/opa/v1/bundle"

	"github.com/consentgate/consentgate/internal/fhir"
)

func save(t *testing.T, dir, name, text string) string {
	t.Helper()
	name, hidden := filepath.Join(dir, name), filepath.Join(dir, ".saving")
	if err := errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(hidden, []byte(text), 0o600), os.Rename(hidden, name)); err != nil {
		t.Fatal(err)
	}
	return name
}

func denying(reason string) string {
	return fmt.Sprintf("package consentgate.site\n\ndeny contains %q\n", reason)
}

// watch returns a function that waits for the next load, which must fail with this text, or not at all.
func watch(t *testing.T, e *Engine) func(failure string) {
	ctx, stop := context.WithCancel(t.Context())
	loads := make(chan Load, 100)
	var running sync.WaitGroup
	e.source.interval = 5 * time.Millisecond
	running.Go(func() { e.Watch(ctx, func(l Load) { loads <- l }) })
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
	next := func(failure string) {
		t.Helper()
		select {
		case l := <-loads:
			if (l.Err == nil) != (failure == "") || !strings.Contains(fmt.Sprint(l.Err), failure) || l.Revision != e.Revision() {
				t.Fatalf("got %+v, want %q", l, failure)
			}
		case <-time.After(time.Minute):
			t.Fatal("nothing was loaded")
		}
	}
	next("")
	return next
}

func wantReason(t *testing.T, e *Engine, want string) {
	t.Helper()
	if got := strings.Join(decide(t, e, who(""), nil, today).SiteReasons, " "); got != want {
		t.Errorf("the site denies with %q, want %q", got, want)
	}
}

func TestAnEditTakesEffectAndABrokenOneDoesNot(t *testing.T) {
	dir := siteDir(t, map[string]string{"site.rego": denying("one")})
	e := engine(t, Options{Dir: dir})
	next, begun := watch(t, e), e.Current()
	wantReason(t, e, "one")

	save(t, dir, "site.rego", denying("two"))
	next("")
	wantReason(t, e, "two")
	if wantReason(t, begun, "one"); begun.Revision() == e.Revision() {
		t.Error("a request under way changed its revision")
	}

	save(t, dir, "site.rego", denying("three")+"deny contains )")
	next("site.rego:4")
	wantReason(t, e, "two")
	if err := os.Rename(dir, dir+"-gone"); err != nil {
		t.Fatal(err)
	}
	next("policy_dir")
	wantReason(t, e, "two")

	if err := os.Rename(siteDir(t, map[string]string{"other.rego": denying("four")}), dir); err != nil {
		t.Fatal(err)
	}
	next("")
	wantReason(t, e, "four")
}

func TestHalfOfAnEditIsPassedOver(t *testing.T) {
	version := func(reason string) files {
		all := builtInFiles()
		all["site.rego"] = file{"site.rego", denying(reason), true}
		return all
	}
	e, readings := engine(t, Options{}), 0
	e.source.read = func(context.Context) (files, error) {
		if readings++; readings == 1 {
			return version("half"), nil
		}
		return version("whole"), nil
	}
	watch(t, e)("")
	wantReason(t, e, "whole")
}

func TestAFolderThatIsSwappedAsAConfigMapIsFollowed(t *testing.T) {
	dir := t.TempDir()
	swap := func(version string) {
		save(t, dir, ".."+version+"/site.rego", "package consentgate.site\ndeny contains data.lists.why")
		save(t, dir, ".."+version+"/lists/data.json", `{"why":"`+version+`"}`)
		if err := errors.Join(os.Symlink(".."+version, dir+"/..data_tmp"), os.Rename(dir+"/..data_tmp", dir+"/..data")); err != nil {
			t.Fatal(err)
		}
	}
	swap("one")
	if err := errors.Join(os.Symlink("..data/site.rego", dir+"/site.rego"), os.Symlink("..data/lists", dir+"/lists")); err != nil {
		t.Fatal(err)
	}
	e := engine(t, Options{Dir: dir})
	next := watch(t, e)
	wantReason(t, e, "one")
	swap("two")
	next("")
	wantReason(t, e, "two")
}

func keyPair(t *testing.T) (private, publicFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	secret, _ := x509.MarshalPKCS8PrivateKey(key)
	public, _ := x509.MarshalPKIXPublicKey(key.Public())
	saved := "\uFEFF" + strings.ReplaceAll(string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public})), "\n", "\r\n")
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})), save(t, t.TempDir(), "key.pem", saved)
}

// pack makes a bundle that denies with a reason from its data. afterSigning may tamper with it.
func pack(t *testing.T, reason, key string, afterSigning func(*bundle.Bundle)) string {
	b := bundle.Bundle{
		Data:    map[string]any{"why": reason},
		Modules: []bundle.ModuleFile{{URL: "/rules/site.rego", Path: "/rules/site.rego", Raw: []byte("package consentgate.site\ndeny contains data.why")}},
	}
	if key != "" {
		if err := b.GenerateSignature(bundle.NewSigningConfig(key, "ES256", ""), "", false); err != nil {
			t.Fatal(err)
		}
	}
	if afterSigning != nil {
		afterSigning(&b)
	}
	var archive bytes.Buffer
	if err := bundle.NewWriter(&archive).Write(b); err != nil {
		t.Fatal(err)
	}
	return archive.String()
}

func TestABundleLoadsOnlyWithTheSitesSignature(t *testing.T) {
	key, public := keyPair(t)
	otherKey, _ := keyPair(t)
	dir := t.TempDir()
	e := engine(t, Options{Bundle: &Bundle{Source: save(t, dir, "b.tar.gz", pack(t, "one", key, nil)), PublicKey: public}})
	next := watch(t, e)
	for _, bad := range [][2]string{
		{"missing .signatures.json", pack(t, "bad", "", nil)},
		{"verif", pack(t, "bad", otherKey, nil)},
		{"digest mismatch", pack(t, "good", key, func(b *bundle.Bundle) { b.Data["why"] = "bad" })},
		{"not included in bundle signature", pack(t, "good", key, func(b *bundle.Bundle) {
			b.Modules = append(b.Modules, bundle.ModuleFile{URL: "/more.rego", Path: "/more.rego", Raw: []byte(denying("bad"))})
		})},
		{"not a .tar.gz", "<html>"},
	} {
		save(t, dir, "b.tar.gz", bad[1])
		next(bad[0])
		wantReason(t, e, "one")
	}
	save(t, dir, "b.tar.gz", pack(t, "two", key, nil))
	next("")
	wantReason(t, e, "two")

	for want, b := range map[string]Bundle{
		"either public_key": {Source: e.options.Bundle.Source},
		`algorithm "HS256"`: {Source: e.options.Bundle.Source, PublicKey: public, Algorithm: "HS256"},
		"scope mismatch":    {Source: e.options.Bundle.Source, PublicKey: public, Scope: "live"},
		"BEGIN PUBLIC KEY":  {Source: e.options.Bundle.Source, PublicKey: save(t, dir, "private.pem", key)},
	} {
		if _, err := New(Options{Bundle: &b}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestABundleAtAURLIsFetchedAtTheStartAndFollowed(t *testing.T) {
	key, public := keyPair(t)
	var served atomic.Value
	var requests, bodies atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		switch current := served.Load().([2]string); {
		case r.Header.Get("Authorization") != "Bearer t" || current[1] == "":
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.Header.Get("If-None-Match") == current[0]:
			w.WriteHeader(http.StatusNotModified)
		default:
			bodies.Add(1)
			w.Header().Set("Etag", current[0])
			fmt.Fprint(w, current[1])
		}
	}))
	t.Cleanup(server.Close)
	o := Options{Bundle: &Bundle{Source: server.URL + "/b.tar.gz?sig=secret", PublicKey: public, Token: "t"}}
	served.Store([2]string{})
	failed := engine(t, o)
	if requests.Load() != 0 {
		t.Error("New contacted the server")
	}
	if _, err := failed.Decide(t.Context(), who(""), Patient{}, nil, today); err == nil || fhir.AsRefusal(err).Reason != "policy-missing" {
		t.Errorf("without its bundle, the Engine gave %v", err)
	}
	if err := failed.Start(t.Context()); err == nil || !strings.Contains(err.Error(), "b.tar.gz: the server answered 503") {
		t.Errorf("got %v", err)
	}

	served.Store([2]string{`"1"`, pack(t, "one", key, nil)})
	e := engine(t, o)
	next := watch(t, e)
	served.Store([2]string{})
	next("503")
	wantReason(t, e, "one")
	served.Store([2]string{`"2"`, pack(t, "two", key, nil)})
	next("")
	for seen := requests.Load(); requests.Load() < seen+3; {
		time.Sleep(time.Millisecond)
	}
	if wantReason(t, e, "two"); bodies.Load() != 2 {
		t.Errorf("two bundles took %d downloads", bodies.Load())
	}
}
