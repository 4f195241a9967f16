package caddymodule

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/doctor"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/partner"
	"github.com/consentgate/consentgate/internal/upstream"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "doctor",
		Usage: "[--config <path>] [--adapter <name>] [--envfile <path>] [--json]",
		Short: "Checks a configuration against its FHIR server, Redis and issuers",
		Long: `
Checks the FHIR server, Redis, the issuers, the certificates and the policies of
each gateway in a configuration, and says what to do about each finding. It
writes nothing, so it is safe beside a running gateway.

The exit status is 0 if all is well, 1 after a failure, and 2 after warnings alone.`,
		CobraFunc: func(cmd *cobra.Command) {
			file := cmd.Flags().StringP("config", "c", "", "The configuration file (default: Caddyfile)")
			adapter := cmd.Flags().StringP("adapter", "a", "", "The name of its adapter")
			envFiles := cmd.Flags().StringSlice("envfile", nil, "Files of environment variables to load")
			asJSON := cmd.Flags().Bool("json", false, "Print the findings as JSON")
			cmd.Args = cobra.NoArgs
			cmd.RunE = func(*cobra.Command, []string) error {
				report := new(doctor.Report)
				if err := examine(report, *file, *adapter, *envFiles); err != nil {
					report.Fail("configuration", "Correct it, or name another with --config. Variables come from the environment and --envfile.", "%v", err)
				}
				write := report.WriteText
				if *asJSON {
					write = report.WriteJSON
				}
				if err := write(os.Stdout); err != nil {
					return err
				}
				os.Exit(report.ExitStatus()) // an error could only give 1
				return nil
			}
		},
	})
}

// examine builds only those parts of each gateway that read.
func examine(r *doctor.Report, file, adapter string, envFiles []string) error {
	logging.Disable()
	ctx, err := quietContext()
	if err != nil {
		return err
	}
	if err := loadEnvFiles(envFiles); err != nil {
		return err
	}
	config, gateways, err := readGateways(file, adapter)
	if err != nil {
		return err
	}
	for _, pair := range config.Get("apps.tls.certificates.load_files").Array() {
		expand := func(name string) string { return caddy.NewReplacer().ReplaceKnown(pair.Get(name).Str, "") }
		r.KeyPair("The site's certificate", expand("certificate"), expand("key"))
	}
	for _, h := range gateways {
		r.Gateway = h.Server
		h.examine(ctx, r)
	}
	return nil
}

func (h *handler) examine(ctx caddy.Context, r *doctor.Report) {
	if h.Observe {
		r.Warn("configuration", "Take observe out once the audit trail shows the decisions that you expect.", "Observe mode is on, so Consents withhold nothing.")
	}
	if h.FailOpenForTreatment {
		r.Warn("configuration", "Take fail_open_for_treatment out, unless the site has chosen that.", "Callers who declare treatment get data even while its Consents cannot be known.")
	}
	bases := h.examineServer(ctx, r)
	h.examineRedis(ctx, r)
	h.examineIssuers(ctx, r)
	h.examineCertificates(r)

	engine, err := h.policy(bases)
	if err == nil {
		err = engine.Start(ctx)
	}
	if err != nil {
		r.Fail("policies", "Correct it; `consentgate policy test` tries a folder by itself.", "The policies do not load: %v", err)
	} else {
		r.OK("policies", "The policies compile, as revision %s.", engine.Revision())
	}
}

// ownStorage finds TLS options that would have Caddy make or fetch a certificate.
var ownStorage = regexp.MustCompile(`"client_certificate_automate"|"provider":\s*"(pki_root|pki_intermediate|storage)"`)

// examineServer returns the bases that count as local.
func (h *handler) examineServer(ctx caddy.Context, r *doctor.Report) fhir.Bases {
	bases := fhir.Bases{strings.TrimRight(h.Server, "/")}
	if ownStorage.Match(h.ReverseProxy) {
		r.Warn("server", "Run doctor on a copy of the configuration that names certificate files.",
			"The FHIR server was not checked. The way to it needs Caddy's own certificates, and getting those may write.")
		return bases
	}
	// Health checks would send requests of their own, and hide the first error behind "no upstreams".
	proxy := without(cmp.Or(string(h.ReverseProxy), "{}"), "health_checks")
	own := &handler{settings: h.settings}
	own.ReverseProxy = []byte(proxy)
	server, err := own.server(ctx)

	// Any header may be a credential, but Host only says which server is meant.
	bare := without(proxy, "headers", "transport.tls.client_certificate_file", "transport.tls.client_certificate_key_file")
	if host := gjson.Get(proxy, "headers.request.set.Host"); host.Exists() {
		bare, _ = sjson.SetRaw(bare, "headers.request.set.Host", host.Raw)
	}
	var stranger *upstream.Server
	if err == nil {
		own.ReverseProxy, own.ServerToken, own.ServerOAuth = []byte(bare), "", nil
		stranger, err = own.server(ctx)
	}
	if err != nil {
		r.Fail("server", "Correct that setting.", "The FHIR server was not checked: %v", err)
		return bases
	}
	bases = h.withOwnBase(server.Bases())
	r.Server(ctx, server, stranger, bases)
	return bases
}

func (h *handler) examineRedis(ctx context.Context, r *doctor.Report) {
	switch client, err := h.redisClient(); {
	case err != nil:
		r.Fail("redis", "Correct that setting.", "%v", h.wrong("redis", err))
	case client == nil:
		r.OK("redis", "There is none: the index is in the process, which suits one node only.")
	default:
		defer client.Close()
		r.Redis(ctx, client)
	}
}

func (h *handler) examineIssuers(ctx context.Context, r *doctor.Report) {
	if len(h.AllowAnonymous) > 0 {
		r.Warn("issuers", "Take allow_anonymous out, unless that is meant.", "A caller without credentials has the roles %s.", strings.Join(h.AllowAnonymous, ", "))
	}
	callers, err := h.authenticator(slog.New(slog.DiscardHandler))
	if err != nil {
		r.Fail("issuers", "Correct that setting.", "%v", err)
		return
	}
	results := callers.CheckIssuers(ctx)
	for _, issuer := range slices.Sorted(maps.Keys(results)) {
		if err := results[issuer]; err != nil {
			r.Fail("issuers", "Check that the URL is exactly the tokens' iss claim, that this machine can reach it, and any introspection credentials.",
				"Tokens of %s cannot be checked: %v", issuer, err)
		} else {
			r.OK("issuers", "Tokens of %s can be checked.", issuer)
		}
	}
}

func (h *handler) examineCertificates(r *doctor.Report) {
	registry := new(partner.Registry)
	for _, p := range h.Partners {
		if err := registry.Add(p); err != nil {
			r.Fail("certificates", "Correct that setting.", "%v", h.wrong("partner "+p.Name, err))
		} else if p.CA != "" {
			r.Alternatives(fmt.Sprintf("The CA of partner %s", p.Name), p.CA)
		} else {
			r.Alternatives(fmt.Sprintf("The certificate of partner %s", p.Name), p.Certificate)
		}
	}
	client := func(peer, file, keyFile string, authorities ...string) {
		if file != "" {
			r.KeyPair("The client certificate for "+peer, file, cmp.Or(keyFile, file))
		}
		for _, authority := range authorities {
			if authority != "" {
				r.Alternatives("The CA of "+peer, authority)
			}
		}
	}
	options := gjson.GetBytes(h.ReverseProxy, "transport.tls")
	var authorities []string
	for _, file := range slices.Concat(options.Get("ca.pem_files").Array(), options.Get("root_ca_pem_files").Array()) {
		authorities = append(authorities, file.Str)
	}
	client("the FHIR server", options.Get("client_certificate_file").Str, options.Get("client_certificate_key_file").Str, authorities...)
	client("the syslog receiver", h.Audit.SyslogCertificate, h.Audit.SyslogKey, h.Audit.SyslogCA)

	address, _ := secret(h.Redis) // examineRedis reports what is wrong with it
	_, query, _ := strings.Cut(address, "?")
	files, _ := url.ParseQuery(query)
	client("Redis", files.Get("cert_file"), files.Get("key_file"), files.Get("ca_file"))
}
