package testrig

import "testing"

// OAuthTask is the work for a real OAuth client. It reads the issuer's metadata,
// gets a token, checks it against the JWKS, searches with it, and introspects it.
type OAuthTask struct {
	Issuer       string            `json:"issuer"`
	ClientID     string            `json:"client_id"`
	ClientSecret string            `json:"client_secret"`
	AuthMethod   string            `json:"auth_method"` // client_secret_basic or client_secret_post
	Parameters   map[string]string `json:"parameters"`  // of the token request, with its grant_type
	Search       string            `json:"search"`      // a whole URL
}

// OAuthSummary is what the client saw.
type OAuthSummary struct {
	Subject string   `json:"subject"` // of the token
	Found   []string `json:"found"`   // the ids on the search's first page
	Active  bool     `json:"active"`
}

// OAuthClient runs Authlib. When no token is issued, the error holds the OAuth error code.
func OAuthClient(t testing.TB, task OAuthTask) (summary OAuthSummary, err error) {
	t.Helper()
	err = runClient(t, task, &summary, python(t, "authlib"), clientFile("authlib_client.py"))
	return summary, err
}
