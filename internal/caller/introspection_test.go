package caller

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/sample/issuer"
)

// An oracle is an introspection endpoint with an answer for each token.
type oracle struct {
	mu      sync.Mutex
	answers map[string]any
	asked   int
}

func (o *oracle) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.asked++
	if id, secret, _ := r.BasicAuth(); id != "gate" || secret != "s%3Acret" || r.Method != http.MethodPost {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	switch answer := o.answers[r.PostFormValue("token")].(type) {
	case nil:
		_, _ = w.Write([]byte(`{"active":false}`))
	case int:
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(answer)
	default:
		_ = json.NewEncoder(w).Encode(answer)
	}
}

func (o *oracle) set(token string, answer any) (asked int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.answers[token] = answer
	return o.asked
}

func introspecting(t *testing.T) (*oracle, Issuer) {
	o := &oracle{answers: map[string]any{}}
	server := httptest.NewServer(o)
	t.Cleanup(server.Close)
	return o, Issuer{URL: issuerURL, Audiences: []string{audience}, Introspection: &Introspection{URL: server.URL, ClientID: "gate", ClientSecret: "s:cret"}}
}

func active(more object) object {
	answer := object{"active": true, "sub": "ann", "aud": audience, "exp": time.Now().Unix() + 3600}
	maps.Copy(answer, more)
	return answer
}

func TestAnIntrospectedTokenGetsTheChecksOfAJWT(t *testing.T) {
	o, settings := introspecting(t)
	settings.Introspection.MaxAge = -1
	a := must(NewAuthenticator(Options{Issuers: []Issuer{settings}}))
	for want, answers := range map[string][]any{
		"ok":                 {active(nil), active(object{"exp": nil, "token_type": "access_token"}), active(object{"sub": nil, "client_id": "lab", "iss": issuerURL})},
		"401 token-inactive": {nil, active(object{"active": false})},
		"401 token-issuer":   {active(object{"iss": "https://other.test"}), active(object{"iss": []any{}})},
		"401 token-audience": {active(object{"aud": "other"}), active(object{"aud": nil})},
		"401 token-expired":  {active(object{"exp": 1})},
		"401 token-early":    {active(object{"exp": nil, "nbf": time.Now().Unix() + 600})},
		"401 token-claim": {
			active(object{"sub": nil}), active(object{"exp": "soon"}), active(object{"token_type": "refresh_token"}),
			active(object{"token_type": "Bearer", "token_use": "refresh_token"}),
		},
		"403 token-limits":       {active(object{"extensions": object{"ihe_pcf": object{}}})},
		"503 issuer-unavailable": {500, 401, 307, "text", active(object{"active": "true"}), active(object{"x": strings.Repeat("x", maxDocumentSize)})},
	} {
		for n, answer := range answers {
			before := o.set("opaque+/=", answer)
			if got := verdict(a, "opaque+/="); got != want || o.set("", nil) != before+1 {
				t.Errorf("answer %d: got %s, want %s after one question", n, got, want)
			}
		}
	}
	o.set("pcf", active(object{"roles": Reader, "extensions": object{"ihe_pcf": object{"patient_id": "Patient/1"}}}))
	if c := must(a.Bearer(t.Context(), "pcf")); !c.Has(Reader) || c.WithActors(nil).Grant.Patient(nil) != "Patient/1" {
		t.Errorf("got %+v", c)
	}
}

func TestAnAnswerIsRememberedBrieflyAndOnlyUntilItsExpiry(t *testing.T) {
	o, settings := introspecting(t)
	a := must(NewAuthenticator(Options{Issuers: []Issuer{settings}}))
	now := time.Now()
	a.now = func() time.Time { return now }
	answers := object{"long": active(nil), "short": active(object{"exp": now.Unix() + 2}), "endless": active(object{"exp": nil})}
	for token, answer := range answers {
		o.set(token, answer)
		expect(t, a, token, "ok")
		o.set(token, nil)
	}
	expect(t, a, "endless", "401 token-inactive")
	expect(t, a, "short", "ok")
	now = now.Add(3 * time.Second)
	expect(t, a, "short", "401 token-inactive")
	expect(t, a, "long", "ok")
	now = now.Add(2 * time.Second)
	expect(t, a, "long", "401 token-inactive")
}

func TestAnIssuerIsAskedAboutItsOwnJWTsAndNoOthers(t *testing.T) {
	o, settings := introspecting(t)
	a := must(NewAuthenticator(Options{Issuers: []Issuer{settings}}))
	signer := must(issuer.New(issuerURL))
	own, foreign := token(signer, nil), token(signer, object{"iss": "https://other.test"})
	expect(t, a, own, "401 token-inactive")
	asked := o.set(own, active(nil))
	expect(t, a, foreign, "401 token-issuer")
	expect(t, a, "eyJhbGciOiJIUzI1NiJ9"+foreign[strings.Index(foreign, "."):], "401 token-algorithm")
	expect(t, fromFile(t, signer.JWKS(), settings), own, "ok")
	if o.set("", nil) != asked {
		t.Error("the issuer was asked")
	}
	expect(t, a, own, "ok")
}

func TestWrongIntrospectionSettingsAreNamed(t *testing.T) {
	with := func(url string, i Introspection) Issuer {
		return Issuer{URL: url, Audiences: []string{audience}, Introspection: &i}
	}
	good := Introspection{URL: issuerURL, ClientID: "a", ClientSecret: "b"}
	for want, issuers := range map[string][]Issuer{
		"must be an https URL": {with("a", Introspection{URL: "http://login.test", ClientID: "a", ClientSecret: "b"})},
		"on loopback":          {with("a", Introspection{URL: issuerURL, TokenURL: "http://login.test", ClientID: "a", ClientSecret: "b"})},
		"client_secret":        {with("a", Introspection{URL: issuerURL, ClientID: "a"})},
		"only one issuer":      {with("a", good), with("b", good)},
	} {
		if _, err := NewAuthenticator(Options{Issuers: issuers}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
