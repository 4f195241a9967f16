package caller

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"
)

// SubjectClaims is the claim in which the token service keeps those of a token that it exchanged.
const SubjectClaims = "subject_claims"

// TrustOwn accepts the tokens of the gateway's own token service, whose JWKS
// comes from keys. It must be called before the Authenticator is used.
func (a *Authenticator) TrustOwn(url string, audiences []string, keys func() ([]byte, error)) error {
	roles := map[string][]string{}
	for _, role := range append(ParticipantRoles(), Reader, Writer) {
		roles[role] = []string{role}
	}
	issuer, err := Issuer{URL: url, Audiences: audiences, Roles: roles}.checked()
	if err != nil {
		return err
	}
	if a.issuers[issuer.URL] != nil {
		return fmt.Errorf("%s is also a jwt issuer; the gateway trusts its own tokens without that", issuer.URL)
	}
	issuer.own = true
	issuer.keys = newKeySource(keys, time.Minute, 20*time.Millisecond, a.log.With("issuer", issuer.URL))
	a.issuers[issuer.URL] = issuer
	return nil
}

// ForOwnTokens returns an Authenticator that knows the same users, and accepts
// no credentials until TrustOwn is called on it.
func (a *Authenticator) ForOwnTokens(log *slog.Logger) *Authenticator {
	other, _ := NewAuthenticator(Options{OtherWays: true, Log: log}) // nothing in these can be wrong
	other.all = a.all
	return other
}

// restoreSubject shows site rules, links and the audit the user who signed in,
// so that exchanging a token dodges no rule about its claims.
func (a *Authenticator) restoreSubject(c *Caller) (err error) {
	subject, ok := c.Claims[SubjectClaims].(map[string]any)
	if !ok {
		c.User.Name = "" // a client is no user
		return nil
	}
	restored := maps.Clone(subject)
	for _, name := range []string{"jti", "client_id", "iat", "exp", "roles"} {
		restored[name] = c.Claims[name]
	}
	extensions := map[string]any{}
	for _, from := range []map[string]any{subject, c.Claims} {
		theirs, _ := from["extensions"].(map[string]any)
		maps.Copy(extensions, theirs)
	}
	restored["extensions"] = extensions
	c.Claims = restored
	c.Issuer, _ = subject["iss"].(string)
	i := slices.IndexFunc(a.all, func(t *trusted) bool { return t.URL == c.Issuer })
	if i < 0 {
		return unauthorized("token-issuer", "The token stands for a user whose issuer the gateway no longer trusts.")
	}
	c.User, err = a.all[i].user(subject)
	return err
}
