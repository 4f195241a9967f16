package caddymodule

import (
	"encoding/json"
	"fmt"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/consentgate/consentgate/internal/policy"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "policy",
		Short: "Starts and tests a site's own policies",
		CobraFunc: func(cmd *cobra.Command) {
			// Without these two, a mistyped subcommand would end in success.
			cmd.Args, cmd.RunE = cobra.NoArgs, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
			cmd.AddCommand(policyInitCommand(), policyTestCommand(), policySchemaCommand())
		},
	})
}

func policyInitCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init DIR",
		Short: "Writes a site policy and its test to start from",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			names, err := policy.Init(args[0])
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s.\nTest them:    consentgate policy test %[2]s\nTry them:     consentgate demo --policy-dir %[2]s\nEnforce them: add `policy_dir %[2]s` to the Caddyfile\n",
					strings.Join(names, " and "), args[0])
			}
			return err
		},
	}
}

func policyTestCommand() *cobra.Command {
	var o policy.TestOptions
	cmd := &cobra.Command{
		Use:   "test [DIR]",
		Short: "Runs Rego tests on the built-in policies, with DIR laid over them",
		Long: `
Compiles the policies exactly as a gateway does, runs the built-in tests and
those of DIR, and says which lines of DIR no test reaches.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			o.Dir, o.Out = strings.Join(args, ""), cmd.OutOrStdout()
			return policy.Test(cmd.Context(), o)
		},
	}
	f := cmd.Flags()
	f.StringVarP(&o.Run, "run", "r", "", "Run only the tests whose names match this regular expression")
	f.BoolVarP(&o.Verbose, "verbose", "v", false, "List every test, with what it prints")
	f.Float64Var(&o.MinCoverage, "min-coverage", 0, "Fail below this percentage of lines")
	return cmd
}

func policySchemaCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "schema",
		Short: "Prints the JSON Schema of the policies' input",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return printJSON(cmd, policy.Schema()) },
	}
}

func printJSON(cmd *cobra.Command, value any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
