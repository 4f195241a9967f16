package caller

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestCheckingAnIssuerFindsWhyItsTokensWouldFail(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, rest, _ := strings.Cut(r.URL.Path[1:], "/")
		_, secret, _ := r.BasicAuth()
		switch {
		case strings.HasPrefix(rest, ".well-known"):
			fmt.Fprintf(w, `{"issuer":"http://%s/keyless","jwks_uri":"http://%[1]s/keyless/keys"}`, r.Host)
		case rest == "keys":
			fmt.Fprint(w, `{"keys":[]}`)
		case secret != "right":
			w.WriteHeader(http.StatusUnauthorized)
		default:
			fmt.Fprintf(w, `{"active":%t}`, name == "gullible")
		}
	}))
	defer server.Close()
	for _, c := range []struct{ name, secret, want string }{
		{"keyless", "", "no key for signatures"},
		{"renamed", "", "is for the issuer"},
		{"sound", "right", "<nil>"},
		{"sound", "wrong", "answered 401"},
		{"gullible", "right", "made-up token"},
	} {
		issuer := Issuer{URL: server.URL + "/" + c.name, Audiences: []string{"x"}}
		if c.secret != "" {
			issuer.Introspection = &Introspection{URL: issuer.URL + "/introspect", ClientID: "gate", ClientSecret: c.secret}
		}
		a, err := NewAuthenticator(Options{Issuers: []Issuer{issuer}})
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(a.CheckIssuers(t.Context())); !strings.Contains(got, c.want) {
			t.Errorf("%s: want %q, got %s", c.name, c.want, got)
		}
	}
}
