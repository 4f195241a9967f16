package caddymodule

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"
)

// quietContext is a context with no apps, in which a command can load single
// modules. It also silences Caddy's log.
func quietContext() (caddy.Context, error) {
	quiet := &caddy.CustomLog{BaseLog: caddy.BaseLog{Level: "FATAL"}}
	return caddy.ProvisionContext(&caddy.Config{Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": quiet}}})
}

// readGateways reads a configuration as `validate` does, and checks its gateways'
// settings. It provisions nothing, as that opens log and audit files and makes keys.
func readGateways(file, adapter string) (config gjson.Result, gateways []*handler, err error) {
	text, _, _, err := caddycmd.LoadConfig(file, adapter)
	if err != nil {
		return config, nil, err
	}
	if len(text) == 0 {
		return config, nil, errors.New("there is no configuration: the file is empty, or this folder has no Caddyfile")
	}
	config = gjson.ParseBytes(caddy.RemoveMetaFields(text))
	for _, raw := range gatewaysIn(config) {
		h := new(handler)
		err := caddy.StrictUnmarshalJSON([]byte(without(raw, "handler")), &h.settings)
		if err = cmp.Or(err, h.check()); err != nil {
			return config, nil, err
		}
		gateways = append(gateways, h)
	}
	if gateways == nil {
		err = errors.New("the configuration has no " + directive)
	}
	return config, gateways, err
}

// loadEnvFiles borrows the reader of `validate`, which Caddy does not export, so
// that both see the same values. An adapter that does not exist stops it afterwards.
func loadEnvFiles(files []string) error {
	const stop = "no-such-adapter"
	validate := new(cobra.Command)
	caddycmd.Commands()["validate"].CobraFunc(validate)
	flags := validate.Flags()
	err := errors.Join(flags.Set("config", os.DevNull), flags.Set("adapter", stop))
	for _, file := range files {
		err = errors.Join(err, flags.Lookup("envfile").Value.(interface{ Append(string) error }).Append(file))
	}
	if err = cmp.Or(err, validate.RunE(validate, nil)); err != nil && strings.HasSuffix(err.Error(), stop) {
		return nil
	}
	return err
}

// gatewaysIn finds the handlers at any depth. Sites that share a block count once.
func gatewaysIn(value gjson.Result) (found []string) {
	if value.IsObject() && value.Get("handler").Str == directive {
		return []string{value.Raw}
	}
	for _, inner := range value.ForEach {
		if inner.Type == gjson.JSON {
			found = append(found, slices.DeleteFunc(gatewaysIn(inner), func(raw string) bool { return slices.Contains(found, raw) })...)
		}
	}
	return found
}

func without(object string, paths ...string) string {
	for _, path := range paths {
		object, _ = sjson.Delete(object, path) // it fails only for a malformed path
	}
	return object
}
