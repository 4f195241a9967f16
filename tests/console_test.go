package tests

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/testrig"
)

// findsPeopleInTheConsole signs in through a Caddyfile's console block, and searches in each way.
func findsPeopleInTheConsole(t *testing.T, base string, more ...[2]string) {
	direct(t, base).Put(`{"resourceType":"Patient","id":"console-1","birthDate":"1931-07-08",
		"identifier":[{"system":"urn:console","value":"c,77|1"}],"name":[{"family":"Ørstéd-O'Quillón","given":["Zoë"]}]}`)
	g, login := newGateway(t), httptest.NewUnstartedServer(nil)
	provider := must(issuer.New("http://" + login.Listener.Addr().String()))(t)
	provider.SignInAs(g.URL+"/console/callback", map[string]any{"sub": "olive", "aud": audience, "roles": []string{"ConsentRecorder"}})
	login.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if q := r.URL.Query(); q.Has("client_id") && (q.Get("client_id") != "privacy" || q.Get("audience") != audience || !strings.Contains(q.Get("scope"), "fhir")) {
			t.Errorf("the sign-in is not as configured: %s", r.URL)
		}
		provider.ServeHTTP(w, r)
	})
	login.Start()
	defer login.Close()
	g.neverLogs("Quill", "1931-07-08", "secret-console")
	g.env = []string{"CONSOLE_SECRET=secret-console"}
	g.start(g.caddyfile(base, "jwt "+login.URL+" {", "audience "+audience, "}",
		"console "+login.URL+" {", "client_id privacy", "client_secret {env.CONSOLE_SECRET}", "scope fhir", "param audience "+audience, "}"))

	browser := &http.Client{Jar: must(cookiejar.New(nil))(t)}
	page := func(res *http.Response, err error) string {
		t.Helper()
		defer must(res, err)(t).Body.Close()
		return string(must(io.ReadAll(res.Body))(t))
	}
	home := page(browser.Get(g.URL + "/console")) //nolint:bodyclose // page closes it
	proof := regexp.MustCompile(`name="proof" value="([^"]+)"`).FindStringSubmatch(home)
	if proof == nil {
		t.Fatalf("the officer is not signed in:\n%s", home)
	}
	for _, search := range append([][2]string{
		{"name", "zoë"}, {"name", " Ørstéd-O’Quillón, Zoë "}, {"born", "1931-07-08"}, {"number", "c,77|1"}, {"number", "console-1"},
	}, more...) {
		if got := page(browser.PostForm(g.URL+"/console/search", url.Values{"proof": {proof[1]}, search[0]: {search[1]}})); !strings.Contains(got, "8 Jul 1931") { //nolint:bodyclose // page closes it
			t.Errorf("%q does not find her:\n%s", search, got)
		}
	}
}

func TestTheConsoleOfACaddyfileFindsPeople(t *testing.T) {
	findsPeopleInTheConsole(t, serve(t, sampleServer(t)))
}

func TestTheConsoleFindsPeopleOnHAPIWithoutTheirAccents(t *testing.T) {
	findsPeopleInTheConsole(t, testrig.HAPI(t), [2]string{"name", "zoe"}, [2]string{"name", "O'Quillon Zoe"})
}
