package console_test

import (
	"encoding/base64"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/console"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

// stranger has no cookies, and follows no redirect.
func (s *site) stranger() *officer {
	return (&officer{site: s, client: &http.Client{Jar: must(cookiejar.New(nil))(s.t)}}).staying()
}

func (o *officer) cookies() (header string) {
	for _, c := range o.client.Jar.Cookies(must(url.Parse(o.URL + "/console"))(o.t)) {
		header += c.String() + "; "
	}
	return header
}

func TestOnlyRecordersAndAdministratorsGetIn(t *testing.T) {
	s := start(t, options{})
	for role, status := range map[string]int{
		caller.ConsentRecorder: 200, caller.Administrator: 200, caller.Reader: 403, caller.Writer: 403, caller.OptOutPartner: 403,
	} {
		s.signsIn(map[string]any{"roles": []string{role}})
		if o := s.officer().shows(status); strings.Contains(o.cookies(), "session") != (status == 200) {
			t.Errorf("%s has the cookies %s", role, o.cookies())
		}
	}
	s.signsIn(map[string]any{"scope": "patient/*.rs", "patient": "ada"})
	s.officer().shows(403, "token-limit")
	s.signsIn(map[string]any{"aud": "https://graph.example"})
	s.officer().shows(401, "scope or param setting may be wrong", "audience")
	s.stranger().get("/console/health", "Authorization", "Bearer "+s.recorder.Token).shows(http.StatusSeeOther)
}

func TestASessionOpensNothingButTheConsole(t *testing.T) {
	s := start(t, options{})
	s.signsIn(map[string]any{"roles": []string{caller.Administrator}})
	cookies := s.officer().shows(200).cookies()
	for _, path := range []string{"/fhir/Patient", "/manage/matches", "/optout/1"} {
		s.stranger().get(path, "Cookie", cookies).shows(401)
	}
	_, value, _ := strings.Cut(strings.TrimSuffix(cookies, "; "), "=")
	s.stranger().get("/fhir/Patient", "Authorization", "Bearer "+value).shows(401)
	for part := range strings.SplitSeq(value, ".") {
		if plain, _ := base64.RawURLEncoding.DecodeString(part); strings.Contains(part+string(plain), "eyJhbGc") {
			t.Error("the token can be read from the cookie")
		}
	}
}

func TestALongTokenIsSpreadOverCookiesThatBrowsersKeep(t *testing.T) {
	s := start(t, options{})
	s.signsIn(map[string]any{"groups": strings.Repeat("g", 7000)})
	for cookie := range strings.SplitSeq(s.officer().shows(200, "Olive Marsh").cookies(), "; ") {
		if len(cookie) > 4000 {
			t.Errorf("a cookie has %d bytes", len(cookie))
		}
	}
	s.signsIn(map[string]any{"groups": strings.Repeat("g", 20_000)})
	s.officer().shows(401, "too many for a browser")
}

func TestASignInCountsOnlyOnceAndOnlyInTheBrowserThatBeganIt(t *testing.T) {
	s := start(t, options{})
	o, other := s.stranger(), s.stranger().get("/console")
	callback := o.get(o.get("/console/health").header.Get("Location")).header.Get("Location")
	begun := o.cookies()
	s.stranger().get(callback).shows(401, "did not start in this browser")
	other.get(callback).shows(401, "did not start in this browser")
	if back := o.get(callback).header.Get("Location"); back != "/console/health" {
		t.Errorf("the sign-in leads to %q", back)
	}
	s.stranger().get(callback, "Cookie", begun).shows(401, "invalid_grant")

	state := must(url.Parse(other.get("/console").header.Get("Location")))(t).Query().Get("state")
	other.get("/console/callback?error=access_denied&error_description=%3Cb%3Eno&state="+state).shows(401, "said no: <b>no")
	for _, event := range s.events() {
		for _, query := range event.Get("entity.#.query").Array() {
			if request, _ := base64.StdEncoding.DecodeString(query.Str); strings.Contains(string(request), "?") {
				t.Errorf("the audit trail holds %s", request)
			}
		}
	}
}

func TestSigningOutEndsACopyOfTheCookiesOnEveryNode(t *testing.T) {
	s := start(t, options{})
	o := s.officer()
	cookies := o.cookies()
	s.stranger().get("/console", "Cookie", cookies).shows(200)
	if o.post("sign-out").shows(200, "You are signed out"); o.cookies() != "" {
		t.Errorf("the cookies %s are left", o.cookies())
	}
	for range s.nodes {
		s.stranger().get("/console", "Cookie", cookies).shows(http.StatusSeeOther)
	}
	s.wantEvent("console-sign-out", "olive")
}

func TestASessionEndsWithItsTokenAndLinksOutliveIt(t *testing.T) {
	s := start(t, options{})
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04"))
	link := s.officer().open("ada").url
	var o *officer
	gatewaytest.Eventually(t, "a sign-in is quicker than its token's life", func() bool {
		s.signsIn(map[string]any{"exp": float64(time.Now().UnixMilli()+500) / 1000})
		o = s.officer()
		return o.status == 200
	})
	proof := o.proof()
	gatewaytest.Eventually(t, "the token expires", func() bool {
		return s.stranger().get("/console", "Cookie", o.cookies()).status == http.StatusSeeOther
	})
	o.do(http.MethodPost, "/console/opt-out", "patient=Patient/ada&proof="+proof).shows(401, "Your session has ended")
	s.wantWithheld(false, "ada")
	s.signsIn(nil)
	o.get(link).shows(200, "Ada Quill")
	s.signsIn(map[string]any{"sub": "someone-else"})
	s.officer().get(link).shows(http.StatusGone, "only for the officer who made it").lacks("Quill")
}

func TestAFormNeedsItsSessionsProofAndTheConsoleAsItsSource(t *testing.T) {
	s := start(t, options{})
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04"))
	o := s.officer()
	own, others := o.proof(), s.officer().proof()
	for _, attempt := range [][2]string{{"", "same-origin"}, {others, "same-origin"}, {others, ""}, {own, "cross-site"}, {own, "same-site"}} {
		o.do(http.MethodPost, "/console/opt-out", "patient=Patient/ada&proof="+attempt[0], "Sec-Fetch-Site", attempt[1]).shows(403, "request-forged")
	}
	o.get("/console", "Sec-Fetch-Dest", "empty").shows(403).lacks(own)
	s.wantWithheld(false, "ada")
	if o.get("/console", "Origin", "https://elsewhere.example").shows(200); o.header["Access-Control-Allow-Origin"] != nil {
		t.Errorf("another origin may read the console: %v", o.header)
	}
	o.do(http.MethodPost, "/console/search", "name="+strings.Repeat("a", 20_000)).shows(http.StatusRequestEntityTooLarge)
}

func TestCookiesAreForHTTPSAloneWhereTheGatewayHasIt(t *testing.T) {
	cookie := start(t, options{tls: true}).stranger().get("/console").header.Get("Set-Cookie")
	for _, want := range []string{"__Secure-", "; Secure", "; HttpOnly", "; SameSite=Lax", "; Path=/console"} {
		if !strings.Contains(cookie, want) {
			t.Errorf("%s lacks %s", cookie, want)
		}
	}
}

func TestSignInSettingsThatCannotWorkAreRefused(t *testing.T) {
	for want, signIn := range map[string]console.SignIn{
		"https URL":   {Issuer: "http://login.example.org", ClientID: "c"},
		"client_id":   {Issuer: "https://login.example.org"},
		"param state": {Issuer: "https://login.example.org", ClientID: "c", Params: map[string]string{"state": "x"}},
	} {
		if _, err := console.New(console.Options{SignIn: signIn}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestAConsoleThatIsOffSaysHowToTurnItOn(t *testing.T) {
	g := gatewaytest.Start(t, gatewaytest.Options{Handler: sample.New(sample.Options{}), Routes: func(gateway.Parts) []exchange.Route { return console.Off() }})
	if page := g.As().Get("/console").Want(404).Body; !strings.Contains(page, "client_id") || !strings.Contains(page, "/console/callback") {
		t.Error(page)
	}
}
