// Package caller finds out who is asking: from a token to roles, purposes and actors.
package caller

import (
	"crypto/sha256"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/grant"
	"github.com/consentgate/consentgate/internal/smart"
)

// The roles that the gateway knows.
const (
	Reader          = "Reader"
	Writer          = "Writer"
	OptOutPartner   = "OptOutPartner"
	ConsentRecorder = "ConsentRecorder"
	Administrator   = "Administrator"

	// These count only for the participant filter, from which the last is exempt.
	Patient       = "Patient"
	Practitioner  = "Practitioner"
	RelatedPerson = "RelatedPerson"
	DataScientist = "DataScientist"
)

var allRoles = []string{Reader, Writer, OptOutPartner, ConsentRecorder, Administrator, Patient, Practitioner, RelatedPerson, DataScientist}

// ParticipantRoles lists those that count only for the participant filter.
func ParticipantRoles() []string {
	return []string{Patient, Practitioner, RelatedPerson, DataScientist}
}

// KnownRoles lists all of them.
func KnownRoles() []string { return slices.Clone(allRoles) }

// Caller is whoever made a request, as policies see it in input.caller.
// It is shared between requests, and never changes once built.
type Caller struct {
	Subject string   `json:"subject"`
	Roles   []string `json:"roles"`
	// Actors are Type/id and Type?identifier=system|value. They are complete
	// only in a Caller that a Directory has returned.
	Actors   []string       `json:"actors"`
	Purposes []string       `json:"purposes"` // system|code
	Claims   map[string]any `json:"claims"`

	Issuer string `json:"-"`
	// Grant confines the caller to one patient. It is nil unless the token has extensions.ihe_pcf.
	Grant *grant.Grant `json:"-"`
	// Scopes take the place of Reader and Writer. They are nil unless the token has SMART scopes.
	Scopes *smart.Scopes `json:"-"`
	User   User          `json:"-"`

	digestOnce sync.Once
	digest     [sha256.Size]byte
}

// Has reports whether the caller has a role. An Administrator has them all,
// but is no more a Reader or a Writer than their token's scopes say.
func (c *Caller) Has(role string) bool {
	return slices.Contains(c.Roles, role) ||
		slices.Contains(c.Roles, Administrator) && (c.Scopes == nil || role != Reader && role != Writer)
}

// ForOnePatient reports whether the caller's token was issued for one patient's data.
func (c *Caller) ForOnePatient() bool {
	return c.Grant != nil || c.Scopes != nil && c.Scopes.ForPatient
}

// ReadScopes fills in Scopes, and the roles that they replace, for a Caller that
// was described and not authenticated.
func (c *Caller) ReadScopes() error { return c.readScopes(nil, "patient") }

// Expires is when the caller's token does, if it says.
func (c *Caller) Expires() (time.Time, bool) {
	expires, err := claims(c.Claims).date("exp")
	return expires, err == nil
}

// WithActors returns a Caller that differs from c only in its actors.
func (c *Caller) WithActors(actors []string) *Caller {
	return &Caller{
		Subject: c.Subject, Roles: c.Roles, Actors: actors, Purposes: c.Purposes, Claims: c.Claims,
		Issuer: c.Issuer, Grant: c.Grant, Scopes: c.Scopes, User: c.User,
	}
}

// Digest is equal for two callers only if policies cannot tell them apart.
func (c *Caller) Digest() [sha256.Size]byte {
	c.digestOnce.Do(func() {
		encoded, _ := json.Marshal(c) // claims came from JSON
		c.digest = sha256.Sum256(encoded)
	})
	return c.digest
}
