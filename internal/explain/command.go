package explain

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/textfile"
)

// ReadCaller reads a file that has input.caller's members.
func ReadCaller(path string) (c Caller, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return c, err
	}
	if err := decode(text, &c); err != nil {
		return c, fmt.Errorf("%s is not a JSON object with subject, roles, actors, purposes and claims: %w", path, err)
	}
	return c, nil
}

// Gateway is a running gateway to ask.
type Gateway struct {
	URL string
	// Token is a ConsentRecorder's or an Administrator's.
	Token string
	// CallerToken, if set, is that of the caller to be explained.
	CallerToken string
}

// Ask puts a Question to the gateway.
func (g Gateway) Ask(ctx context.Context, q Question) (*Explanation, error) {
	u, err := url.Parse(strings.TrimSpace(g.URL))
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("--gateway takes the gateway's URL, such as https://fhir.example.org")
	}
	question, err := json.Marshal(posted{q, g.CallerToken})
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, u.ResolveReference(&url.URL{Path: "/explain"}).String(), bytes.NewReader(question))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if token := bareToken(g.Token); token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	// A redirect would take the caller's token to a host that the user did not name.
	client := http.Client{Timeout: time.Minute, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	res, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, 64<<20))
	if err != nil {
		return nil, err
	}
	if res.StatusCode != http.StatusOK {
		issue := gjson.GetBytes(body, "issue.0")
		message := cmp.Or(issue.Get("diagnostics").Str, issue.Get("details.text").Str, http.StatusText(res.StatusCode))
		if res.StatusCode == http.StatusUnauthorized || res.StatusCode == http.StatusForbidden {
			message += " CONSENTGATE_TOKEN must hold a ConsentRecorder's or an Administrator's token."
		}
		return nil, fmt.Errorf("the gateway answered %d: %s", res.StatusCode, printable(message))
	}
	x := new(Explanation)
	if json.Unmarshal(body, x) != nil || x.Effect == "" {
		return nil, errors.New("the answer is not a consentgate's explanation")
	}
	return x, nil
}

// Text is the explanation for a terminal.
func (x *Explanation) Text() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s\n", printable(strings.ToUpper(x.Effect)+"  "+x.Summary))
	section := func(title string, sentences []string) {
		if len(sentences) > 0 {
			fmt.Fprintf(&text, "\n%s:\n", title)
		}
		for _, sentence := range sentences {
			fmt.Fprintf(&text, "  - %s\n", printable(sentence))
		}
	}
	section("Because", x.Because)
	section("What remains withheld", x.Withheld)
	section("Notes", x.Notes)
	fmt.Fprintf(&text, "\n%s\n", printable("Reason "+x.Reason+", policy revision "+x.Revision))
	return text.String()
}

// printable keeps a Consent's text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsGraphic(c) {
			return c
		}
		return unicode.ReplacementChar
	}, text)
}
