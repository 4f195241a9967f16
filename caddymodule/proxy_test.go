package caddymodule

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/consentgate/consentgate/internal/upstream"
)

func TestQueriesThroughAForwardProxyLeaveTheClientsVariablesAlone(t *testing.T) {
	forward := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.URL) }))
	defer forward.Close()
	transport := new(discreet)
	transport.NetworkProxyRaw = fmt.Appendf(nil, `{"from":"url","url":%q}`, forward.URL)
	configuration, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	defer cancel()
	if err := transport.Provision(configuration); err != nil {
		t.Fatal(err)
	}
	const base = "http://127.0.0.1:1/fhir"
	server, err := upstream.New(upstream.Options{Base: base, Proxy: direct(transport, "http")})
	if err != nil {
		t.Fatal(err)
	}
	variables := map[string]any{}
	res, err := server.Do(context.WithValue(t.Context(), caddyhttp.VarsCtxKey, variables), upstream.Request{URL: "Patient/1"})
	if err != nil || string(res.Body) != base+"/Patient/1" || len(variables) != 0 {
		t.Errorf("got %+v, %v and the variables %v", res, err, variables)
	}
}
