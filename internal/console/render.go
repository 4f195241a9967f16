package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
)

var (
	//go:embed pages/*.html
	files embed.FS
	//go:embed pages/style.css
	styleFile string
	// A browser hashes the style after it has turned CRLF into LF, and a checkout may have either.
	style = strings.ReplaceAll(styleFile, "\r\n", "\n")

	templates = template.Must(template.New("").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"join":  strings.Join,
		"count": count,
	}).ParseFS(files, "pages/*.html"))

	styleHash     = sha256.Sum256([]byte(style))
	contentPolicy = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) +
		"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// count is "1 Consent" or "1,200 Consents".
func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return humanize.Comma(int64(n)) + " " + many
}

// A frame is what every page has. Title never names a person: the history keeps it.
type frame struct {
	Title, Tab  string
	User, Proof string // empty when nobody is signed in
	Observe     bool
	Done        string
	Page        any
}

func (c *Console) show(v *visit, status int, name, title, tab string, page any) (*exchange.Answer, error) {
	return render(status, name, frame{
		Title: title, Tab: tab, User: nameOf(v.Caller), Proof: v.secret.proof(), Observe: c.Observe, Done: v.view.Done, Page: page,
	})
}

func render(status int, name string, f frame) (*exchange.Answer, error) {
	var body bytes.Buffer
	err := templates.ExecuteTemplate(&body, name, f)
	return &exchange.Answer{Status: status, Header: headers(), Body: body.Bytes()}, err
}

func redirect(to string) *exchange.Answer {
	header := headers()
	header.Set("Location", to)
	return &exchange.Answer{Status: http.StatusSeeOther, Header: header}
}

func headers() http.Header {
	return http.Header{
		"Content-Type":                 {"text/html; charset=utf-8"},
		"Content-Security-Policy":      {contentPolicy},
		"Cross-Origin-Opener-Policy":   {"same-origin"},
		"Cross-Origin-Resource-Policy": {"same-origin"},
		"Referrer-Policy":              {"no-referrer"},
		// This takes back the leave that cors_origins gives.
		"Access-Control-Allow-Origin": nil,
	}
}

// failure is how an error reaches an officer.
func failure(err error) *exchange.Answer {
	r := fhir.AsRefusal(err)
	title := "That did not work"
	switch {
	case r.Status == http.StatusUnauthorized:
		title = "You are not signed in"
	case r.Status == http.StatusForbidden:
		title = "That is not allowed"
	case r.Status == http.StatusNotFound || r.Status == http.StatusGone:
		title = "That is not here"
	case r.Status >= http.StatusInternalServerError:
		title = "The gateway cannot do that just now"
	}
	answer, _ := render(r.Status, "failure", frame{Title: title, Page: r}) // the template takes any Refusal
	return answer
}

// mistake is the message of an error that the officer can put right in a form, or "".
func mistake(err error) string {
	if err == nil || fhir.AsRefusal(err).Status != http.StatusBadRequest {
		return ""
	}
	return fhir.AsRefusal(err).Message
}
