// Command build makes a Caddy binary from xcaddy.json, for sites that want other
// Caddy modules beside the gateway. The xcaddy command itself reads no such file.
package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"

	"github.com/caddyserver/xcaddy"

	"github.com/consentgate/consentgate/internal/textfile"
)

func main() {
	name := "consentgate"
	if goos, _ := goEnv("GOOS"); goos == "windows" {
		name += ".exe"
	}
	config, output := flag.String("config", "xcaddy.json", "a serialised xcaddy.Builder"), flag.String("o", name, "the binary to write")
	if flag.Parse(); flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := build(ctx, *config, *output)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "build:", err)
		os.Exit(1)
	}
}

func build(ctx context.Context, config, output string) error {
	builder, err := read(config)
	if err != nil {
		return err
	}
	// The xcaddy command reads these two as well.
	builder.Cgo = builder.Cgo || os.Getenv("CGO_ENABLED") == "1"
	builder.BuildFlags = cmp.Or(builder.BuildFlags, os.Getenv("XCADDY_GO_BUILD_FLAGS"))

	empty, err := os.MkdirTemp("", "consentgate-build-")
	if err != nil {
		return err
	}
	defer os.Remove(empty)
	proxies, err := proxiesBehind(empty)
	if err != nil {
		return err
	}
	if err := os.Setenv("GOPROXY", proxies); err != nil {
		return err
	}
	return builder.Build(ctx, output)
}

// proxiesBehind is a GOPROXY that begins with an empty folder. xcaddy has Go look
// for newer versions even of a module that is in a local folder, and a proxy that
// refuses unknown names would end the build. Go settles for the local folder at
// the first proxy that lacks the module, so only other modules reach the site's.
func proxiesBehind(empty string) (string, error) {
	site, err := goEnv("GOPROXY")
	first := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(empty), "/")}
	return first.String() + "," + site, err
}

func goEnv(name string) (string, error) {
	out, err := exec.Command("go", "env", name).Output()
	return strings.TrimSpace(string(out)), err
}

func read(path string) (builder xcaddy.Builder, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return builder, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&builder); err == nil && len(builder.Plugins) == 0 {
		err = errors.New("it lists no plugins")
	}
	if err != nil {
		return builder, fmt.Errorf("%s: %w", path, err)
	}
	// xcaddy builds in a folder of its own, where a relative path would mean something else.
	for i, r := range builder.Replacements {
		if strings.HasPrefix(string(r.New), ".") {
			dir, err := filepath.Abs(filepath.Join(filepath.Dir(path), string(r.New)))
			if err != nil {
				return builder, err
			}
			builder.Replacements[i].New = xcaddy.ReplacementPath(dir)
		}
	}
	// Go would take a misspelt local package for one that is to be downloaded.
	for _, plugin := range builder.Plugins {
		if folder := localFolder(builder.Replacements, plugin.PackagePath); folder != "" {
			if _, err := os.Stat(folder); err != nil {
				return builder, fmt.Errorf("%s: plugin %s: %w", path, plugin.PackagePath, err)
			}
		}
	}
	return builder, nil
}

// localFolder is where a package lies, if its module is replaced by a folder.
func localFolder(replacements []xcaddy.Replace, pkg string) (folder string) {
	longest := 0
	for _, r := range replacements {
		rest, ok := strings.CutPrefix(pkg+"/", string(r.Old)+"/")
		if ok && filepath.IsAbs(string(r.New)) && len(r.Old) > longest {
			longest, folder = len(r.Old), filepath.Join(string(r.New), rest)
		}
	}
	return folder
}
