package main

import (
	"os"
	"runtime/debug"
	"slices"
	"testing"
)

// shareTheBuildCache has xcaddy compile as this test was compiled. With its own
// flags it would compile Caddy and OPA once more, which takes minutes.
func shareTheBuildCache(t *testing.T) {
	t.Setenv("XCADDY_GO_BUILD_FLAGS", "-ldflags=-w")
	info, _ := debug.ReadBuildInfo()
	if slices.Contains(info.Settings, debug.BuildSetting{Key: "CGO_ENABLED", Value: "1"}) {
		t.Setenv("CGO_ENABLED", "1")
	}
	if slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Setenv("GOFLAGS", os.Getenv("GOFLAGS")+" -race")
	}
}
