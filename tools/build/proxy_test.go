package main

import (
	"archive/zip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const caddyModule = "github.com/caddyserver/caddy/v2"

// publish adds a module to a folder that is laid out as a module proxy.
func publish(t *testing.T, proxy, module, version, requires string, files map[string]string) {
	t.Helper()
	files["go.mod"] = fmt.Sprintf("module %s\ngo 1.21\n%s\n", module, requires)
	var archive strings.Builder
	w := zip.NewWriter(&archive)
	for name, text := range files {
		file, err := w.Create(module + "@" + version + "/" + name)
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprint(file, text)
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	info := fmt.Sprintf(`{"Version":%q}`, version)
	write(t, filepath.Join(proxy, module, "@v"), map[string]string{
		"list": version + "\n", "main.info": info, version + ".info": info, version + ".mod": files["go.mod"], version + ".zip": archive.String(),
	})
}

func write(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

// A stand-in for Caddy keeps this quick, and lets it begin with an empty cache.
func TestPluginsComeFromTheSitesProxyWhichIsNeverAskedAboutALocalModule(t *testing.T) {
	modules, site := t.TempDir(), t.TempDir()
	says := func(name, text string) string {
		return fmt.Sprintf("package %s\nfunc init() { println(%q) }\n", name, text)
	}
	publish(t, modules, "example.test/library", "v1.0.0", "", map[string]string{"a.go": says("library", "old library")})
	publish(t, modules, "example.test/library", "v1.1.0", "", map[string]string{"a.go": says("library", "new library")})
	publish(t, modules, caddyModule, "v2.11.9", "require example.test/library v1.0.0", map[string]string{
		"a.go":                  `package caddy; import _ "example.test/library"`,
		"cmd/a.go":              `package caddycmd; import _ "` + caddyModule + `"; func Main() {}`,
		"modules/standard/a.go": "package standard",
	})
	publish(t, modules, "example.test/latest", "v0.3.0", "", map[string]string{"a.go": says("latest", "latest plugin")})
	publish(t, modules, "example.test/branch", "v0.4.0", "", map[string]string{"a.go": says("branch", "branch plugin")})
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "unpublished") {
			t.Errorf("the proxy was asked for %s", r.URL.Path)
			w.WriteHeader(http.StatusForbidden)
			return
		}
		http.FileServer(http.Dir(modules)).ServeHTTP(w, r)
	}))
	defer proxy.Close()
	t.Setenv("GOSUMDB", "off")
	t.Setenv("GOMODCACHE", filepath.Join(t.TempDir(), "module cache"))
	t.Setenv("GOFLAGS", os.Getenv("GOFLAGS")+" -modcacherw")
	shareTheBuildCache(t)

	run := func(localPlugin string) (string, error) {
		write(t, site, map[string]string{
			"go.mod": "module example.test/unpublished\ngo 1.21\nrequire example.test/library v1.1.0\n",
			"a.go":   says("unpublished", "local plugin"),
			"xcaddy.json": `{"caddy_version": "v2.11.9", "replacements": [{"old": "example.test/unpublished", "new": "."}], "plugins": [
				{"module_path": "` + localPlugin + `"}, {"module_path": "example.test/latest"}, {"module_path": "example.test/branch", "version": "main"}]}`,
		})
		t.Setenv("GOPROXY", proxy.URL)
		binary := filepath.Join(site, "caddy.exe")
		if err := build(t.Context(), filepath.Join(site, "xcaddy.json"), binary); err != nil {
			return "", err
		}
		out, err := exec.Command(binary).CombinedOutput()
		return string(out), err
	}
	out, err := run("example.test/unpublished")
	for _, want := range []string{"new library", "local plugin", "latest plugin", "branch plugin"} {
		if err != nil || !strings.Contains(out, want) {
			t.Fatalf("want %q, got %q, %v", want, out, err)
		}
	}
	if _, err := run("example.test/unpublished/misspelt"); err == nil || !strings.Contains(err.Error(), "misspelt") {
		t.Errorf("a package that is not in its folder gives %v", err)
	}
}
