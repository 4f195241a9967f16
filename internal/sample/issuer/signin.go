package issuer

import (
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/url"
	"sync"

	"golang.org/x/oauth2"
)

const (
	authorizePath = "/oauth/authorize"
	tokenPath     = "/oauth/token"
)

// signIn is the authorization code flow, with PKCE, for one client and one user.
type signIn struct {
	redirectURI string
	claims      map[string]any
	challenges  sync.Map // by code
}

// SignInAs has the issuer sign in whoever comes, without a question, and send them
// to redirectURI. Their access token has the claims, as Token takes them.
func (i *Issuer) SignInAs(redirectURI string, claims map[string]any) {
	i.signIn.Store(&signIn{redirectURI: redirectURI, claims: claims})
}

func (s *signIn) authorize(w http.ResponseWriter, r *http.Request) {
	q := r.URL.Query()
	if q.Get("redirect_uri") != s.redirectURI || q.Get("response_type") != "code" || q.Get("code_challenge_method") != "S256" {
		http.Error(w, "This needs the registered redirect_uri, response_type=code and PKCE.", http.StatusBadRequest)
		return
	}
	code := rand.Text()
	s.challenges.Store(code, q.Get("code_challenge"))
	http.Redirect(w, r, s.redirectURI+"?"+url.Values{"code": {code}, "state": {q.Get("state")}}.Encode(), http.StatusSeeOther)
}

func (s *signIn) token(w http.ResponseWriter, r *http.Request, i *Issuer) {
	answer := map[string]string{"error": "invalid_grant"}
	if challenge, _ := s.challenges.LoadAndDelete(r.PostFormValue("code")); challenge == oauth2.S256ChallengeFromVerifier(r.PostFormValue("code_verifier")) {
		answer = map[string]string{"access_token": i.Token(s.claims), "token_type": "Bearer"}
	} else {
		w.WriteHeader(http.StatusBadRequest)
	}
	_ = json.NewEncoder(w).Encode(answer)
}
