// Command build makes a Caddy binary from xcaddy.json, for sites that want other
// Caddy modules beside the gateway. The xcaddy command itself reads no such file.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"

	"github.com/caddyserver/xcaddy"

	"github.com/consentgate/consentgate/internal/textfile"
)

func main() {
	config, output := flag.String("config", "xcaddy.json", "a serialised xcaddy.Builder"), flag.String("o", "consentgate", "the binary to write")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	builder, err := read(*config)
	if err == nil {
		err = builder.Build(ctx, *output)
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "build:", err)
		os.Exit(1)
	}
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
	return builder, nil
}
