package caller

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/grant"
	"github.com/consentgate/consentgate/internal/smart"
)

// clockSkew is how far ahead an issuer's clock may be. Expiry gets no such grace.
const clockSkew = time.Minute

type claims map[string]any

func parseClaims(payload []byte) (claims, error) {
	var c claims
	decoder := json.NewDecoder(bytes.NewReader(payload))
	decoder.UseNumber() // a long numeric id must reach policies unrounded
	if !json.Valid(payload) || decoder.Decode(&c) != nil || c == nil {
		return nil, unauthorized("token-malformed", "The token's claims are not a JSON object.")
	}
	return c, nil
}

// find follows a dotted path, in which a name may itself hold dots, as URLs do.
func (c claims) find(path string) any {
	if value, ok := c[path]; ok {
		return value
	}
	for i := range len(path) {
		if path[i] != '.' {
			continue
		}
		if inner, ok := c[path[:i]].(map[string]any); ok {
			if value := claims(inner).find(path[i+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

// list reads a claim that is one value or an array of them.
func list(value any) []any {
	if values, ok := value.([]any); ok || value == nil {
		return values
	}
	return []any{value}
}

func (c claims) texts(path string) ([]string, error) {
	var texts []string
	for _, value := range list(c.find(path)) {
		text, ok := value.(string)
		if !ok {
			return nil, badClaim(path, "a string or an array of strings")
		}
		texts = append(texts, text)
	}
	return texts, nil
}

func badClaim(name, want string) error {
	return unauthorized("token-claim", "The token's %s claim must be %s.", name, want)
}

func (c claims) date(name string) (time.Time, error) {
	const year9999 = 253402300799
	number, _ := c[name].(json.Number)
	seconds, err := number.Float64()
	if err != nil || seconds < 0 || seconds > year9999 {
		return time.Time{}, badClaim(name, "a time, in seconds since 1970")
	}
	return time.UnixMilli(int64(seconds * 1000)), nil
}

func (c claims) validity(now time.Time) (expires time.Time, err error) {
	if expires, err = c.date("exp"); err != nil {
		return expires, err
	}
	if !now.Before(expires) {
		return expires, unauthorized("token-expired", "The token has expired.").Typed("expired")
	}
	return expires, c.started(now)
}

func (c claims) started(now time.Time) error {
	if c["nbf"] == nil {
		return nil
	}
	starts, err := c.date("nbf")
	if err == nil && starts.After(now.Add(clockSkew)) {
		err = unauthorized("token-early", "The token is not valid yet (nbf).")
	}
	return err
}

// caller reads the claims of a token whose signature is good.
func (t *trusted) caller(c claims) (*Caller, error) {
	audiences, err := c.texts("aud")
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(audiences, func(a string) bool { return slices.Contains(t.Audiences, a) }) {
		return nil, unauthorized("token-audience", "The token's audience (aud) is not this gateway.")
	}
	return t.describe(c)
}

func (t *trusted) describe(c claims) (who *Caller, err error) {
	who = &Caller{Issuer: t.URL, Claims: c, Actors: []string{}}
	if who.Subject, _ = c["sub"].(string); who.Subject == "" {
		return nil, badClaim("sub", "a string that names the caller")
	}
	if who.Roles, err = t.roles(c); err != nil {
		return nil, err
	}
	if value := c.find(t.UserClaim); value != nil {
		user, ok := value.(string)
		if !ok {
			return nil, badClaim(t.UserClaim, "a string such as Practitioner/123")
		}
		if user = strings.TrimSpace(user); user != "" {
			who.Actors = []string{user}
		}
	}
	if who.Purposes, err = c.purposes(); err != nil {
		return nil, err
	}
	if limits := c.find("extensions.ihe_pcf"); limits != nil {
		if who.Grant, err = grant.Parse(limits); err != nil {
			return nil, err
		}
	}
	if who.User, err = t.user(c); err != nil {
		return nil, err
	}
	if err := who.readScopes(t.Audiences, t.PatientClaim); err != nil {
		return nil, err
	}
	return who, nil
}

func (t *trusted) roles(c claims) ([]string, error) {
	names, err := c.texts(t.RolesClaim)
	if err != nil {
		return nil, err
	}
	// One string may be a list, but "Billing Administrator" is not.
	if text, ok := c.find(t.RolesClaim).(string); ok && t.Roles[text] == nil {
		words := strings.Fields(strings.ReplaceAll(text, ",", " "))
		unknown := func(word string) bool { return t.Roles[word] == nil }
		if slices.Contains(scopeClaims, t.RolesClaim) || !slices.ContainsFunc(words, unknown) {
			names = words
		}
	}
	var roles []string
	for _, name := range names {
		roles = append(roles, t.Roles[name]...)
	}
	return sortedSet(roles), nil
}

var scopeClaims = []string{"scope", "scp"}

func (c *Caller) readScopes(audiences []string, patientClaim string) error {
	var words []string
	for _, name := range scopeClaims {
		scopes, err := claims(c.Claims).texts(name)
		if err != nil {
			return err
		}
		words = append(words, strings.Fields(strings.Join(scopes, " "))...)
	}
	if c.Scopes = smart.Parse(words, audiences); c.Scopes == nil {
		return nil
	}
	if value := claims(c.Claims).find(patientClaim); value != nil && c.Scopes.ForPatient {
		patient, _ := value.(string)
		if c.Scopes.Patient = strings.TrimSpace(patient); c.Scopes.Patient == "" {
			return badClaim(patientClaim, "a string that is a Patient's id")
		}
	}
	roles := slices.DeleteFunc(slices.Clone(c.Roles), func(role string) bool { return role == Reader || role == Writer })
	for role, permissions := range map[string]smart.Permission{Reader: smart.Reading, Writer: smart.Writing} {
		if c.Scopes.Widest("", permissions) != smart.Nobody {
			roles = append(roles, role)
		}
	}
	c.Roles = sortedSet(roles)
	return nil
}
