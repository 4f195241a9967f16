package token

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/textfile"
)

const (
	maxLifetime   = time.Hour // IUA's limit
	minSecretSize = 16
	maxFileSize   = 64 << 10
)

// Settings configure the token service. docs/configuration.md describes each.
type Settings struct {
	// Issuer is the iss of the tokens: the gateway's public origin, such as
	// https://fhir.example.org. The default is public_url.
	Issuer string `json:"issuer,omitempty"`
	// Lifetime is the longest that a token lasts, such as "90s": 5m by default, and 1h at most.
	Lifetime string `json:"lifetime,omitempty"`
	// KeyFiles are private keys in PEM. The first signs, and all are published.
	// Without them, each node makes a new key every day.
	KeyFiles []string `json:"key_files,omitempty"`
	// Clients are those who may ask for tokens, or about them.
	Clients []Client `json:"clients,omitempty"`
}

// Client is a confidential OAuth client.
type Client struct {
	// ID is its client_id.
	ID string `json:"id"`
	// Secret is its client_secret, of at least 16 characters.
	Secret string `json:"secret,omitempty"`
	// SecretFile holds the secret instead.
	SecretFile string `json:"secret_file,omitempty"`
	// Grants are client_credentials, token_exchange or both. The default is client_credentials.
	Grants []string `json:"grants,omitempty"`
	// Roles are the most that its tokens hold: Reader, Writer or both, and any for the participant filter.
	Roles []string `json:"roles,omitempty"`
	// Purposes are those that its tokens may declare, as ActReason codes or
	// system|code. By client credentials, the first is the default.
	Purposes []string `json:"purposes,omitempty"`
	// Actor is who it is to a Consent when it acts for no user, such as Organization/lab.
	Actor string `json:"actor,omitempty"`
	// Audiences are the other resource servers that it may ask for tokens for.
	// Each must enforce ihe_pcf, over the same FHIR server's data.
	Audiences []string `json:"audiences,omitempty"`
	// Introspect are the audiences whose tokens it may introspect.
	Introspect []string `json:"introspect,omitempty"`
}

// The values of Client.Grants.
const (
	byCredentials = "client_credentials"
	byExchange    = "token_exchange"
)

// A client is a Client that has been checked, with its defaults filled in.
type client struct {
	Client
	secret [sha256.Size]byte
}

func checkIssuer(issuer string) error {
	u, err := url.Parse(issuer)
	if err != nil || u.Host == "" || issuer != u.Scheme+"://"+u.Host {
		return errors.New("issuer, or else public_url, must be the gateway's origin with no path, such as https://fhir.example.org")
	}
	if !caller.Confidential(u) {
		return errors.New("issuer must be https, except on loopback")
	}
	return nil
}

func (s Settings) lifetime() (time.Duration, error) {
	lifetime, err := time.ParseDuration(cmp.Or(strings.TrimSpace(s.Lifetime), "5m"))
	if err != nil || lifetime < time.Second || lifetime > maxLifetime {
		return 0, fmt.Errorf("lifetime %q is not a duration from 1s to 1h", s.Lifetime)
	}
	return lifetime, nil
}

func (s Settings) clients() (map[string]*client, error) {
	if len(s.Clients) == 0 {
		return nil, errors.New("it needs at least one client")
	}
	clients := map[string]*client{}
	for _, settings := range s.Clients {
		c, err := settings.checked()
		if err != nil {
			return nil, fmt.Errorf("client %s: %w", settings.ID, err)
		}
		if clients[c.ID] != nil {
			return nil, fmt.Errorf("client %s is given twice", c.ID)
		}
		clients[c.ID] = c
	}
	return clients, nil
}

func (c Client) checked() (*client, error) {
	if c.ID = strings.TrimSpace(c.ID); c.ID == "" {
		return nil, errors.New("its id is missing")
	}
	secret, err := c.readSecret()
	if err != nil {
		return nil, err
	}
	if len(c.Grants) == 0 {
		c.Grants = []string{byCredentials}
	}
	if !within(c.Grants, []string{byCredentials, byExchange}) {
		return nil, fmt.Errorf("grants %q are not all %s or %s", c.Grants, byCredentials, byExchange)
	}
	if !within(c.Roles, append(caller.ParticipantRoles(), dataRoles...)) || len(c.Roles)+len(c.Introspect) == 0 {
		return nil, errors.New("roles must be Reader, Writer or both, with any for the participant filter, unless it only introspects: a token is for one patient's data")
	}
	c.Purposes = slices.Clone(c.Purposes)
	for i, text := range c.Purposes {
		var ok bool
		if c.Purposes[i], ok = caller.Purpose(text); !ok || strings.ContainsAny(c.Purposes[i], " \t") {
			return nil, fmt.Errorf("purpose %q is not an ActReason code or system|code", text)
		}
	}
	if c.Actor = strings.TrimSpace(c.Actor); c.Actor != "" {
		if _, ok := fhir.ParseReference(c.Actor); !ok {
			return nil, fmt.Errorf("actor %q is not a reference such as Organization/lab", c.Actor)
		}
	}
	if slices.Contains(c.Audiences, "") || slices.Contains(c.Introspect, "") {
		return nil, errors.New("an audience is empty")
	}
	c.Secret = ""
	return &client{c, sha256.Sum256([]byte(secret))}, nil
}

func (c Client) readSecret() (string, error) {
	secret := c.Secret
	if (secret == "") == (c.SecretFile == "") {
		return "", errors.New("it needs one of secret and secret_file")
	}
	if c.SecretFile != "" {
		text, err := textfile.ReadAtMost(c.SecretFile, maxFileSize)
		if err != nil {
			return "", fmt.Errorf("secret_file: %w", err)
		}
		secret = string(text)
	}
	if secret = strings.TrimSpace(secret); len(secret) < minSecretSize {
		return "", fmt.Errorf("its secret is shorter than %d characters", minSecretSize)
	}
	return secret, nil
}

var dataRoles = []string{caller.Reader, caller.Writer}

func within(values, allowed []string) bool {
	return !slices.ContainsFunc(values, func(value string) bool { return !slices.Contains(allowed, value) })
}
