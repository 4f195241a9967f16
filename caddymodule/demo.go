package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/consentgate/consentgate/internal/console"
	"github.com/consentgate/consentgate/internal/demo"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "demo",
		Usage: "[--load <path>]... [--policy-dir <dir>] [--exit] [--for <duration>]",
		Short: "Shows an opt-out at work, on a sample FHIR server",
		Long: `
Starts a sample FHIR server with generated patients, a token issuer and the
gateway, all on loopback. It shows a search, an opt-out and the same search
again, then keeps serving and prints commands to try, and a link to the privacy
officer's console. Nothing is saved.`,
		CobraFunc: func(cmd *cobra.Command) {
			o := demo.Options{Out: os.Stdout, Program: os.Args[0]}
			cmd.Flags().StringArrayVar(&o.Load, "load", nil, "A file or folder of Bundles or NDJSON to add; may be repeated")
			cmd.Flags().StringVar(&o.PolicyDir, "policy-dir", "", "A folder of site policies, whose edits take effect as the demo runs")
			cmd.Flags().DurationVar(&o.Serve, "for", time.Hour, "How long to keep serving")
			exit := cmd.Flags().Bool("exit", false, "Stop after the story")
			cmd.Args = cobra.NoArgs
			cmd.RunE = func(cmd *cobra.Command, _ []string) error {
				if o.Serve < 0 {
					return errors.New("--for takes a duration such as 10m")
				}
				if *exit {
					o.Serve = 0
				}
				return runDemo(cmd.Context(), o)
			}
		},
	})
}

func runDemo(ctx context.Context, o demo.Options) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // or `demo | head` would leave the folder behind
	dir, err := os.MkdirTemp("", "consentgate-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	// Caddy's data folder follows this variable on every system.
	if err := os.Setenv("XDG_DATA_HOME", dir); err != nil {
		return err
	}
	o.Start = func(g demo.Gateway) error { return caddy.Load(demoConfig(g, dir, o.PolicyDir), true) }
	return errors.Join(demo.Run(ctx, o), caddy.Stop())
}

func demoConfig(g demo.Gateway, dir, policyDir string) []byte {
	gateway := settings{Server: g.Server}
	gateway.JWT = []jwtSettings{{Issuer: g.Issuer, Audiences: []string{g.Audience}}}
	gateway.Console = &console.SignIn{ClientID: "console"}
	logs := `"default": {"level": "ERROR"}`
	if gateway.PolicyDir = policyDir; policyDir != "" {
		// Whoever edits a rule needs to see that it was loaded, or why not.
		const policies = `["http.handlers.` + directive + `.policy"]`
		logs = `"default": {"level": "ERROR", "exclude": ` + policies + `}, "policy": {"level": "INFO", "include": ` + policies + `,
			"encoder": {"format": "console", "name_key": "", "level_format": "upper", "time_format": "15:04:05", "time_local": true}}`
	}
	return fmt.Appendf(nil, `{
		"admin": {"disabled": true, "config": {"persist": false}},
		"logging": {"logs": {%s}},
		"storage": {"module": "file_system", "root": %s},
		"apps": {"http": {"grace_period": "1s", "servers": {"demo": {
			"listen": [%q], "automatic_https": {"disable": true}, "routes": [{"handle": [%s]}]
		}}}}
	}`, logs, caddyconfig.JSON(dir, nil), g.Listen, caddyconfig.JSONModuleObject(gateway, "handler", directive, nil))
}
