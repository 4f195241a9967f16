package console_test

import (
	"cmp"
	"fmt"
	"html"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/console"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/issuer"
)

const audience = "https://gateway.test/fhir"

// A site is two gateways behind a balancer that gives them requests in turn, so
// every test also shows that no step depends on the node that did the last.
type site struct {
	t     *testing.T
	URL   string
	nodes []*gatewaytest.Gateway
	login *issuer.Issuer
	// recorder and reader use the FHIR API, and direct goes past the gateway.
	recorder, reader, direct *gatewaytest.Client
}

type options struct {
	// signIn, if set, names another provider, given the redirect URI.
	signIn           func(redirectURI string) console.SignIn
	observe, durable bool
	store            consentstore.Store
	tls              bool
	// server stands between the gateways and the FHIR server.
	server func(http.Handler) http.Handler
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func start(t *testing.T, o options) *site {
	t.Helper()
	s := &site{t: t}
	var turn atomic.Int64
	front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.nodes[turn.Add(1)%2].Handler.ServeHTTP(w, r)
	}))
	provider := httptest.NewUnstartedServer(nil)
	loginURL := "http://" + provider.Listener.Addr().String()
	s.URL, s.login = "http://"+front.Listener.Addr().String(), must(issuer.New(loginURL))(t)
	provider.Config.Handler = s.login
	provider.Start()
	t.Cleanup(provider.Close)

	signIn := console.SignIn{Issuer: loginURL, ClientID: "console"}
	issuers := []caller.Issuer{{URL: loginURL, Audiences: []string{audience}}}
	if o.signIn != nil {
		signIn = o.signIn(s.URL + "/console/callback")
		issuers = append(issuers, caller.Issuer{URL: signIn.Issuer, Audiences: []string{audience}})
	}
	var server http.Handler = sample.New(sample.Options{})
	if s.direct = gatewaytest.Direct(t, server); o.server != nil {
		server = o.server(server)
	}
	store := cmp.Or[consentstore.Store](o.store, consentstore.NewMemory())
	for i := range 2 {
		node := gatewaytest.Options{
			Handler: server, Store: store, Idle: i > 0, Settings: gateway.Settings{PublicURL: s.URL, CORSOrigins: []string{"*"}},
			Adjust: func(p *gateway.Parts) {
				p.Callers, p.Observe = must(caller.NewAuthenticator(caller.Options{Issuers: issuers}))(t), o.observe
			},
			Routes: func(p gateway.Parts) []exchange.Route {
				people := must(optout.New(optout.Options{Server: p.Server, Index: p.Index, Store: p.Store}))(t)
				return append(people.Routes(), must(console.New(console.Options{
					Parts: p, SignIn: signIn, People: people, Backlog: func() int64 { return 1200 }, AuditBeforeWrites: o.durable,
				}))(t).Routes()...)
			},
		}
		if node.Index.MaxStaleness = time.Minute; o.tls {
			node.Settings.PublicURL = "https://gateway.test"
		}
		s.nodes = append(s.nodes, gatewaytest.Start(t, node))
	}
	front.Start()
	t.Cleanup(front.Close)
	client := func(roles ...string) *gatewaytest.Client {
		return &gatewaytest.Client{T: t, Origin: s.URL, Token: s.login.Token(map[string]any{"sub": "app", "aud": audience, "roles": roles})}
	}
	s.recorder, s.reader = client(caller.ConsentRecorder, caller.Writer), client(caller.Reader)
	s.signsIn(nil)
	return s
}

// signsIn sets how the next officer's token differs from Olive's.
func (s *site) signsIn(claims map[string]any) {
	all := map[string]any{"sub": "olive", "name": "Olive Marsh", "aud": audience, "roles": []string{caller.ConsentRecorder}}
	maps.Copy(all, claims)
	s.login.SignInAs(s.URL+"/console/callback", all)
}

func (s *site) wantWithheld(want bool, id string) {
	s.t.Helper()
	if got := s.reader.Get("Patient/"+id).Want(http.StatusOK, http.StatusForbidden).Status == http.StatusForbidden; got != want {
		s.t.Fatalf("Patient/%s withheld: %v, want %v", id, got, want)
	}
}

func (s *site) events() []gjson.Result { return append(s.nodes[0].Events(), s.nodes[1].Events()...) }

// wantEvent looks for an AuditEvent that holds each of the texts as a whole JSON string.
func (s *site) wantEvent(texts ...string) {
	s.t.Helper()
	if !slices.ContainsFunc(s.events(), func(event gjson.Result) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(event.Raw, `"`+text+`"`) })
	}) {
		s.t.Errorf("no event has %q among %d", texts, len(s.events()))
	}
}

const (
	alder  = `"address":[{"line":["12 Alder Street"],"city":"Towson","state":"MD","postalCode":"21204"}]`
	harbor = `"address":[{"line":["907 Harbor Road"],"city":"Easton","state":"MD","postalCode":"21601"}]`
)

func patient(id, given, family, born string, more ...string) string {
	return fmt.Sprintf(`{%s"resourceType":"Patient","id":%q,"name":[{"family":%q,"given":[%q]}],"birthDate":%q,"gender":"female"}`,
		strings.Join(append(more, ""), ","), id, family, given, born)
}

func consent(id, patientID, provision string) string {
	return fmt.Sprintf(`{"resourceType":"Consent","id":%q,"status":"active","patient":{"reference":"Patient/%s"},"provision":{%s},
		"scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]}}`, id, patientID, provision)
}

// putVague stores a Consent that cannot be understood, and that the gateway would have refused.
func (s *site) putVague(patientID string) {
	s.t.Helper()
	s.direct.Put(consent("vague", patientID, `"type":"maybe"`))
	if err := s.nodes[0].Index.Refresh(s.t.Context(), "Consent/vague"); err != nil {
		s.t.Fatal(err)
	}
}

func denyTo(reference string) string {
	return `"type":"deny","actor":[{"reference":{"reference":"` + reference + `"}}]`
}

// An officer is a client with cookies, for what needs no browser.
type officer struct {
	*site
	client *http.Client
	// The last page.
	status    int
	header    http.Header
	body, url string
}

func (s *site) officer() *officer {
	o := &officer{site: s, client: &http.Client{Jar: must(cookiejar.New(nil))(s.t)}}
	return o.get("/console")
}

func (o *officer) do(method, target, body string, headers ...string) *officer {
	o.t.Helper()
	if strings.HasPrefix(target, "/") {
		target = o.URL + target
	}
	r := must(http.NewRequest(method, target, strings.NewReader(body)))(o.t)
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	res, err := o.client.Do(r)
	if err != nil {
		o.t.Fatal(err)
	}
	defer res.Body.Close()
	o.status, o.header, o.url, o.body = res.StatusCode, res.Header, res.Request.URL.String(), string(must(io.ReadAll(res.Body))(o.t))
	return o
}

func (o *officer) get(target string, headers ...string) *officer {
	o.t.Helper()
	return o.do(http.MethodGet, target, "", headers...)
}

// staying stops the client from following redirects.
func (o *officer) staying() *officer {
	o.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return o
}

func (o *officer) find(pattern string) string {
	o.t.Helper()
	found := regexp.MustCompile(pattern).FindStringSubmatch(o.body)
	if found == nil {
		o.t.Fatalf("the page has no %s:\n%s", pattern, o.text())
	}
	return html.UnescapeString(found[1])
}

func (o *officer) proof() string { return o.find(`name="proof" value="(\w+)"`) }

// post sends a form of the last page. Fields are names and values in turn.
func (o *officer) post(form string, fields ...string) *officer {
	o.t.Helper()
	values := url.Values{"proof": {o.proof()}}
	for pair := range slices.Chunk(fields, 2) {
		values.Set(pair[0], pair[1])
	}
	return o.do(http.MethodPost, "/console/"+form, values.Encode())
}

// open goes to the page of the Patient with an id.
func (o *officer) open(id string) *officer {
	o.t.Helper()
	return o.get(o.get("/console").post("search", "number", id).find(`class="hit" href="([^"]+)"`))
}

var markup = regexp.MustCompile(`(?s)<style>.*</style>|<[^>]*>`)

func (o *officer) text() string {
	return strings.Join(strings.Fields(html.UnescapeString(markup.ReplaceAllString(o.body, ""))), " ")
}

func (o *officer) shows(status int, texts ...string) *officer {
	o.t.Helper()
	if o.status != status || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(o.text(), text) }) {
		o.t.Fatalf("want %d with %q, got %d: %s", status, texts, o.status, o.text())
	}
	return o
}

func (o *officer) lacks(texts ...string) *officer {
	o.t.Helper()
	for _, text := range texts {
		if strings.Contains(o.body, text) {
			o.t.Fatalf("the page shows %q: %s", text, o.text())
		}
	}
	return o
}
