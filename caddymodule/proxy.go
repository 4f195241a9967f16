package caddymodule

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/upstream"
)

// loadProxy provisions the reverse_proxy handler, and returns the way to the server and its upstreams.
func loadProxy(ctx caddy.Context, base *url.URL, raw json.RawMessage) (upstream.Proxy, reverseproxy.UpstreamPool, error) {
	var given map[string]json.RawMessage
	if raw != nil {
		if err := json.Unmarshal(raw, &given); err != nil {
			return nil, nil, err
		}
	}
	var plain reverseproxy.Handler
	tokens := []caddyfile.Token{{Text: directive}, {Text: base.Scheme + "://" + base.Host}}
	if err := plain.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens)); err != nil {
		return nil, nil, err
	}
	defaults := caddyconfig.JSON(&plain, nil)
	if given["upstreams"] == nil && given["dynamic_upstreams"] == nil {
		// What was given is laid over the defaults.
		if raw != nil {
			if err := caddy.StrictUnmarshalJSON(raw, &plain); err != nil {
				return nil, nil, err
			}
		}
		raw = caddyconfig.JSON(&plain, nil)
	}
	optionless := reflect.DeepEqual(gjson.ParseBytes(raw).Value(), gjson.ParseBytes(defaults).Value())
	// Health checks use the transport from the moment it is loaded, so it cannot be wrapped afterwards.
	if protocol := gjson.GetBytes(raw, "transport.protocol").Str; protocol == "" || protocol == "http" {
		var err error
		if raw, err = sjson.SetBytes(raw, "transport.protocol", directive); err != nil {
			return nil, nil, err
		}
	}
	module, err := ctx.LoadModuleByID("http.handlers.reverse_proxy", raw)
	if err != nil {
		return nil, nil, err
	}
	proxy := module.(*reverseproxy.Handler)
	if optionless {
		// All that the handler would add to its transport is placeholders and log fields, which nothing reads.
		return direct(proxy.Transport, base.Scheme), proxy.Upstreams, nil
	}
	return through(proxy), proxy.Upstreams, nil
}

// direct hides the client's variables from the transport. It sets one where the
// environment names a proxy, and a request's queries may run at the same time.
func direct(transport http.RoundTripper, scheme string) upstream.Proxy {
	send := upstream.Direct(transport, scheme)
	return func(w http.ResponseWriter, r *http.Request) error {
		return send(w, r.WithContext(context.WithValue(r.Context(), caddyhttp.VarsCtxKey, nil)))
	}
}

// through sends requests through reverse_proxy. Each gets a Caddy context of its
// own, whether or not a client is waiting for it.
func through(proxy *reverseproxy.Handler) upstream.Proxy {
	server := new(caddyhttp.Server)
	nothing := caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil })
	_, hides := proxy.Transport.(*discreet)
	// These options read the body themselves.
	hands := hides && len(proxy.HandleResponse) == 0 && proxy.ResponseBuffers == 0
	return func(w http.ResponseWriter, r *http.Request) error {
		if hands {
			r = r.WithContext(context.WithValue(r.Context(), destination{}, w))
		}
		for _, name := range personalHeaders {
			if values := r.Header[name]; values != nil && hides {
				r = r.WithContext(context.WithValue(r.Context(), hiddenHeader(name), values))
				delete(r.Header, name)
			}
		}
		return proxy.ServeHTTP(w, caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, server), nothing)
	}
}

// personalHeaders hold patient data. reverse_proxy logs a request's headers when
// its answer is cut short, so these travel in the context and are put back last.
var personalHeaders = [...]string{"If-None-Exist", "X-Provenance", "X-Security-Context", "X-Ms-Azurefhir-Audit-Userid"}

type hiddenHeader string

// destination is the key of the writer that an answer is for.
type destination struct{}

// discreet is Caddy's HTTP transport, made to keep patient data out of the log.
type discreet struct{ reverseproxy.HTTPTransport }

func init() { caddy.RegisterModule(new(discreet)) }

func (*discreet) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.reverse_proxy.transport." + directive, New: func() caddy.Module { return new(discreet) }}
}

func (t *discreet) RoundTrip(r *http.Request) (*http.Response, error) {
	for _, name := range personalHeaders {
		if values, ok := r.Context().Value(hiddenHeader(name)).([]string); ok {
			r = r.Clone(r.Context())
			r.Header[name] = values
		}
	}
	res, err := t.HTTPTransport.RoundTrip(r)
	if _, certificate := errors.AsType[*tls.CertificateVerificationError](err); err != nil && !certificate {
		// net/http quotes the part of an answer that it cannot parse.
		if cause, _, quotes := strings.Cut(err.Error(), `"`); quotes {
			err = errors.New(strings.TrimRight(cause, ": "))
		}
	}
	if w, ok := r.Context().Value(destination{}).(http.ResponseWriter); ok && err == nil && res.StatusCode != http.StatusSwitchingProtocols {
		res.Body = upstream.Handover(w, res.Body)
	}
	return res, err
}
