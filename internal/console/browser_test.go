package console_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/console"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

func TestAnOfficerDoesEveryTaskByKeyboardAndEachIsAudited(t *testing.T) {
	b, s := startBrowser(t), start(t, options{})
	s.recorder.Put(
		patient("ada", "Ada", "Quill", "1980-03-04", alder), patient("moved", "Ada", "Quill", "1980-03-04", harbor),
		`{"resourceType":"Practitioner","id":"dr","name":[{"family":"Tide","given":["Noor"]}]}`,
		consent("not-dr", "ada", denyTo("Practitioner/dr")),
		patient("bea", "Bea", "Marsh", "1955-12-01"))
	s.putVague("bea")

	b.open(s.URL+"/console").shows("Olive Marsh", "The gateway is healthy", "1 match to review", "1 Consent not understood")
	b.types("quill").enter().shows("2 records", "12 Alder Street", "907 Harbor Road")
	s.wantEvent("console-search", "olive", "Patient/moved")
	b.tabTo("Ada Quill\nBorn 4 Mar 1980 · female\n12 Alder").enter().shows("has not opted out", "Restriction", "Noor Tide", "1 other record may be")
	s.wantEvent("console-person", "olive", "Patient/ada", "Consent/not-dr")

	b.tabTo("Practitioner or organization").types("tide").enter().shows("Nothing would be released", "Practitioner/dr")
	b.tabTo("Practitioner or organization").types(kb.Backspace).tabTo("Purpose").types("Res").tabTo("Check").enter()
	b.shows("The data would be released", "a caller whom no Consent names")
	s.wantEvent("console-explain", "olive", "Patient/ada")

	s.wantWithheld(false, "ada")
	b.tabTo("Record an opt-out").types(kb.Enter).tabTo("Yes, record").enter().shows("The opt-out is recorded.", "This person has opted out")
	s.wantWithheld(true, "ada")
	s.wantEvent("opt-out", "olive", "Patient/ada")

	s.wantWithheld(false, "moved")
	b.tabTo("Review the match").enter().shows("12 Alder Street", "907 Harbor Road", "Address differs")
	b.tabTo("Same person").enter().shows("now one person", "Nothing to review")
	s.wantWithheld(true, "moved")
	s.wantEvent("console-match-confirmed", "olive", "Patient/moved")
	b.tabTo("Confirmed").enter().shows("by olive").tabTo("Different people").enter().shows("kept apart")
	s.wantWithheld(false, "moved")
	s.wantEvent("console-match-rejected", "olive", "Patient/ada")

	b.tabTo("Kept apart").enter().tabTo("Patient/ada").enter()
	b.tabTo("Lift the opt-out").types(kb.Enter).tabTo("Yes, lift").enter().shows("The opt-out is lifted", "has not opted out")
	s.wantWithheld(false, "ada")
	s.wantEvent("opt-in", "olive", "Patient/ada")

	b.tabTo("Health").enter().shows("The gateway is healthy", "2 active Consents", "1,200 events", "Bea Marsh", "Consent.provision.type")
	s.wantEvent("console-health", "olive", "Patient/bea", "Consent/vague")
	s.recorder.Put(consent("vague", "bea", `"type":"deny"`))
	b.tabTo("Check again").enter().shows("understands every active Consent")
	b.tabTo("Sign out").enter().shows("You are signed out")
}

func TestHostileTextStaysTextAndFitsANarrowWindow(t *testing.T) {
	b, s := startBrowser(t), start(t, options{})
	const hostile = `"'><img src=x onerror=alert(1)><script>alert(2)</script>`
	address := func(line string) string { return fmt.Sprintf(`"address":[{"line":[%q]}]`, line) }
	s.signsIn(map[string]any{"name": hostile})
	s.recorder.Put(
		patient("a", "Ada", hostile, "1980-03-04", address(strings.Repeat("w", 200)), fmt.Sprintf(`"identifier":[{"system":%q,"value":%[1]q,"type":{"text":%[1]q}}]`, hostile)),
		patient("b", "Ada", hostile, "1980-03-04", address(hostile)),
		fmt.Sprintf(`{"resourceType":"Organization","id":"o","name":%q}`, hostile),
		consent("c", "a", denyTo("Organization/o")))
	s.putVague("a")
	check := func() {
		t.Helper()
		if !evaluate[bool](b, fmt.Sprintf(`document.querySelector("main").innerText.includes(%q) && !document.querySelector("img, script")`, hostile)) {
			t.Errorf("the text was lost, or became markup:\n%s", evaluate[string](b, `document.body.innerHTML`))
		}
		if width := evaluate[int](b, `document.documentElement.scrollWidth`); width > 360 {
			t.Errorf("%s is %d pixels wide", evaluate[string](b, `document.title`), width)
		}
	}
	b.do(chromedp.EmulateViewport(360, 700)).open(s.URL + "/console").types(hostile).enter()
	check()
	if typed := evaluate[string](b, `document.querySelector("[name=name]").value`); typed != hostile {
		t.Errorf("the search box holds %q", typed)
	}
	for _, link := range []string{"Matches", "Health", "Ada"} {
		b.click(link)
		check()
	}
	b.tabTo("Practitioner or organization").types(hostile).enter().shows("Nothing would be released")
	check()

	// Had markup got in, it would not have run.
	if left := b.takeViolations(); left != nil {
		t.Errorf("the pages violate their own policy: %q", left)
	}
	if evaluate[bool](b, `document.body.append(Object.assign(document.createElement("script"), {text: "window.ran = true"})), "ran" in window`) {
		t.Error("a script ran")
	}
	gatewaytest.Eventually(t, "the browser reports the script", func() bool { return b.takeViolations() != nil })
}

func TestAnotherSiteCanNeitherSendAFormNorReadAPage(t *testing.T) {
	b, s := startBrowser(t), start(t, options{})
	s.recorder.Put(patient("ada", "Ada", "Quill", "1980-03-04"), consent("out", "ada", `"type":"deny"`))
	proof := evaluate[string](b.open(s.URL+"/console"), `document.querySelector("[name=proof]").value`)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/console/opt-in"><input name="patient" value="Patient/ada">
			<input name="proof" value="%s"><button>Win a prize</button></form>`, s.URL, proof)
	}))
	defer other.Close()
	// Another port is the same site, so there the browser does send the cookies.
	for _, origin := range []string{other.URL, strings.Replace(other.URL, "127.0.0.1", "localhost", 1)} {
		b.open(origin)
		if got := evaluate[string](b, fmt.Sprintf(`fetch("%s/console", {credentials: "include"}).then(r => r.text(), () => "blocked")`, s.URL)); got != "blocked" {
			t.Errorf("%s read %s", origin, got)
		}
		b.click("Win a prize").shows("came from another site")
		s.wantWithheld(true, "ada")
	}
	s.wantEvent("console-form", "olive", "request-forged")
}

func TestARealProviderSignsInARecorderAndAReaderIsTurnedAway(t *testing.T) {
	for user, want := range map[string]string{"olive": "Find a person", "reed": "needs the role ConsentRecorder or Administrator"} {
		t.Run(user, func(t *testing.T) {
			// One as a confidential client, and the other as a public one.
			secret := map[string]string{"olive": "s3cret +/%"}[user]
			b, s := startBrowser(t), start(t, options{signIn: func(redirectURI string) console.SignIn {
				provider := testrig.StartOIDC(t, testrig.OIDCOptions{
					ClientID: "console", ClientSecret: secret, RedirectURIs: []string{redirectURI}, Audience: audience, Scopes: []string{"fhir"},
					Users: map[string]map[string]any{"olive": {"roles": []string{caller.ConsentRecorder}}, "reed": {"roles": []string{caller.Reader}}},
				})
				return console.SignIn{Issuer: provider.Issuer, ClientID: "console", ClientSecret: secret, Scopes: []string{"fhir"}, Params: map[string]string{"resource": audience}}
			}})
			b.open(s.URL + "/console").do(chromedp.SendKeys(chromedp.CSS("input[name=login]"), user)).enter().shows(want)
			if s.wantEvent("console-sign-in", user); user == "reed" {
				s.wantEvent("console-sign-in", user, "role-missing")
			}
		})
	}
}
