package console

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
)

// A session is the officer's access token, encrypted, in cookies. It is checked on
// every request as any token is, so the key that the nodes share cannot forge one,
// and it needs no Store, so the console can report that the Store is down.
const (
	sessionCookie   = "consentgate-session-"
	sessionLifetime = 8 * time.Hour
	// Browsers keep 4,096 bytes a cookie, and tokens that list groups are longer.
	cookieSize, maxCookies = 3800, 4
)

// A secret is one session's own. All else about the session is derived from it.
type secret string

func (s secret) derive(purpose string) []byte {
	sum := sha256.Sum256([]byte(purpose + " " + string(s)))
	return sum[:]
}

func (s secret) cipher() cipher.AEAD {
	block, _ := aes.NewCipher(s.derive("token")) // the key's length is right
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

// proof goes in every form, and no other site can know it.
func (s secret) proof() string { return fmt.Sprintf("%x", s.derive("form")) }

// endMark is the name under which the Store remembers a sign-out.
func (s secret) endMark() string { return fmt.Sprintf("console-ended:%.16x", s.derive("end")) }

func (c *Console) startSession(ctx context.Context, call exchange.Call, answer *exchange.Answer, token string) error {
	s := secret(rand.Text())
	sealed, err := c.Sealer.Seal(ctx, "console session v1", s, sessionLifetime)
	if err != nil {
		return err
	}
	value := sealed + "." + base64.RawURLEncoding.EncodeToString(s.cipher().Seal(nil, nil, []byte(token), nil))
	if len(value) > cookieSize*maxCookies {
		return notSignedIn("token-size", "The provider's access token has %d bytes, which is too many for a browser to keep. Have it list fewer groups.", len(token))
	}
	setSession(answer, call.Origin, value)
	return nil
}

// setSession also removes the cookies that a longer token left.
func setSession(answer *exchange.Answer, origin, value string) {
	for i := range maxCookies {
		size := min(len(value), cookieSize)
		setCookie(answer, origin, sessionCookie+strconv.Itoa(i), value[:size], 0)
		value = value[size:]
	}
}

// resume finds out who is signed in. It refuses with 401 if nobody is.
func (c *Console) resume(ctx context.Context, call exchange.Call) (s secret, err error) {
	ended := notSignedIn("session-ended", "Your session has ended, and nothing was changed.")
	var value string
	for i := range maxCookies {
		value += cookie(call, sessionCookie+strconv.Itoa(i))
	}
	sealed, encrypted, ok := strings.Cut(value, ".")
	if !ok || c.Sealer.Open(ctx, "console session v1", sealed, &s) != nil {
		return "", ended
	}
	raw, _ := base64.RawURLEncoding.DecodeString(encrypted) // if it fails, so does Open
	token, err := s.cipher().Open(nil, nil, raw, nil)
	if err != nil {
		return "", ended
	}
	// The browser dropped its cookies at sign-out. The mark is against a copy of
	// them, and without the Store such a copy is as good as the token in it.
	if mark, _ := c.Store.Share(ctx, s.endMark(), nil, 0); mark != nil {
		return "", ended
	}
	if err = c.admit(ctx, call, string(token)); err != nil && fhir.AsRefusal(err).Status == http.StatusUnauthorized {
		return "", ended
	}
	return s, err
}

// admit makes a token's owner the caller, and checks that the console is for them.
func (c *Console) admit(ctx context.Context, call exchange.Call, token string) (err error) {
	if call.Caller, err = c.Callers.Bearer(ctx, token); err != nil {
		return err
	}
	call.Judge = c.Enforcer.For(call.Caller, call.Bases)
	if !call.Caller.Has(caller.ConsentRecorder) {
		return fhir.Forbidden("role-missing", "The console needs the role ConsentRecorder or Administrator, and %s has neither. Ask whoever manages sign-in for one.", nameOf(call.Caller))
	}
	if call.Caller.ForOnePatient() {
		return fhir.Forbidden("token-limit", "A token for one patient works on the FHIR API alone.")
	}
	return nil
}

func nameOf(c *caller.Caller) string {
	for _, claim := range []string{"name", "preferred_username", "upn", "email"} {
		if name, _ := c.Claims[claim].(string); name != "" {
			return name
		}
	}
	return c.Subject
}

func (c *Console) signOut(ctx context.Context, v *visit) (*exchange.Answer, error) {
	if _, err := c.Store.Share(ctx, v.secret.endMark(), []byte{'1'}, sessionLifetime); err != nil {
		c.Log.Warn("a sign-out from the console could not be shared with the other nodes", "error", err)
	}
	answer := redirect(home + "/signed-out")
	setSession(answer, v.Origin, "")
	return answer, nil
}

// cookieName has a prefix over https that keeps a plain-http site from planting the cookie.
func cookieName(origin, name string) string {
	if strings.HasPrefix(origin, "https:") {
		return "__Secure-" + name
	}
	return name
}

func cookie(call exchange.Call, name string) string {
	if found, err := call.Request.Cookie(cookieName(call.Origin, name)); err == nil {
		return found.Value
	}
	return ""
}

// setCookie removes the cookie if the value is empty. With no lifetime, it lasts
// until the browser closes. Strict would hold it back on the way from the provider.
func setCookie(answer *exchange.Answer, origin, name, value string, lifetime time.Duration) {
	c := http.Cookie{
		Name: cookieName(origin, name), Value: value, Path: home, MaxAge: int(lifetime.Seconds()),
		HttpOnly: true, Secure: strings.HasPrefix(origin, "https:"), SameSite: http.SameSiteLaxMode,
	}
	if value == "" {
		c.MaxAge = -1
	}
	answer.Header.Add("Set-Cookie", c.String())
}
