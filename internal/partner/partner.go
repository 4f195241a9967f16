// Package partner recognises callers by their client certificates.
// docs/certificates.md describes it.
package partner

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
)

// Issuer keeps a partner's name apart from the subject of a token.
const Issuer = "urn:consentgate:partner"

// Settings describe one partner. It has a Certificate, or a CA and a Subject.
type Settings struct {
	// Name is the caller's subject in policies and in the audit trail.
	Name string `json:"name"`
	// Certificate is a file of pinned certificates, in PEM or DER.
	Certificate string `json:"certificate,omitempty"`
	// CA is a file of the authorities that may issue the partner's certificate.
	CA string `json:"ca,omitempty"`
	// Subject is the certificate's common name, or its whole distinguished name.
	Subject string   `json:"subject,omitempty"`
	Roles   []string `json:"roles"`
	// Organization is the caller's actor, as Organization/id.
	Organization string `json:"organization,omitempty"`
	// Purposes are the purposes of use of all of the partner's requests.
	Purposes []string `json:"purposes,omitempty"`
	// RateLimit is requests for each period on each node, such as 600/m. Default: none.
	RateLimit string `json:"rate_limit,omitempty"`
}

type partner struct {
	caller  *caller.Caller
	pins    []*x509.Certificate
	cas     []*x509.Certificate
	roots   *x509.CertPool
	subject subject
	limit   string
	limiter *rate.Limiter
	// last spares a request the signatures that the one before it had checked.
	last atomic.Pointer[[]*x509.Certificate]
}

// Registry holds the partners. Once they are added, it is safe for concurrent use.
type Registry struct {
	// PassStrangers leaves a certificate that is no partner's to the next way
	// of authenticating. Without it, such a request is refused.
	PassStrangers bool

	partners []*partner
}

// Add reads a partner's files, and checks its settings.
func (g *Registry) Add(s Settings) (err error) {
	p := &partner{limit: s.RateLimit}
	if p.caller, err = s.caller(); err != nil {
		return err
	}
	if p.limiter, err = newLimiter(s.RateLimit); err != nil {
		return err
	}
	switch {
	case s.Certificate != "" && s.CA+s.Subject == "":
		p.pins, err = ReadCertificates(s.Certificate)
	case s.Certificate == "" && s.CA != "" && s.Subject != "":
		if p.subject, err = parseSubject(s.Subject); err == nil {
			p.cas, err = ReadCertificates(s.CA)
		}
		p.roots = x509.NewCertPool()
		for _, ca := range p.cas {
			p.roots.AddCert(ca)
		}
	default:
		err = errors.New("give either certificate, or both ca and subject")
	}
	if err != nil {
		return err
	}
	for _, other := range g.partners {
		if other.caller.Subject == s.Name {
			return errors.New("the name is given twice")
		}
		if overlap(p.pins, other.pins) || overlap(p.cas, other.cas) && p.subject.overlaps(other.subject) {
			return fmt.Errorf("the same certificate would also be %s's", other.caller.Subject)
		}
	}
	g.partners = append(g.partners, p)
	return nil
}

func overlap(a, b []*x509.Certificate) bool {
	return slices.ContainsFunc(a, func(c *x509.Certificate) bool { return slices.ContainsFunc(b, c.Equal) })
}

func (s Settings) caller() (*caller.Caller, error) {
	c := &caller.Caller{
		Subject: s.Name, Issuer: Issuer, Roles: slices.Compact(slices.Sorted(slices.Values(s.Roles))),
		Actors: []string{}, Purposes: []string{}, Claims: map[string]any{"iss": Issuer, "sub": s.Name},
	}
	if strings.TrimSpace(s.Name) == "" || len(s.Roles) == 0 {
		return nil, errors.New("a partner needs a name and roles")
	}
	known := caller.KnownRoles()
	for _, role := range s.Roles {
		if !slices.Contains(known, role) {
			return nil, fmt.Errorf("the role %q is none of %v", role, known)
		}
	}
	if s.Organization != "" {
		if id, ok := strings.CutPrefix(s.Organization, "Organization/"); !ok || !fhir.ValidID(id) {
			return nil, fmt.Errorf("organization is %q, and must be a reference such as Organization/county", s.Organization)
		}
		c.Actors = append(c.Actors, s.Organization)
	}
	for _, text := range s.Purposes {
		purpose, ok := caller.Purpose(text)
		if !ok {
			return nil, fmt.Errorf("the purpose %q is neither a code such as TREAT nor system|code", text)
		}
		c.Purposes = append(c.Purposes, purpose)
	}
	slices.Sort(c.Purposes)
	c.Purposes = slices.Compact(c.Purposes)
	return c, nil
}

// Authenticate finds the partner whose certificate came with a request. Its
// errors are *fhir.Refusal. A partner over its rate limit comes with the error,
// so that the refusal is recorded under its name.
func (g *Registry) Authenticate(r *http.Request) (*caller.Caller, error) {
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return nil, nil
	}
	now := time.Now()
	p, err := g.find(r.TLS.PeerCertificates, now)
	if p == nil {
		return nil, err
	}
	if r.TLS.Version < tls.VersionTLS12 {
		return nil, unauthorized("tls-version", "A client certificate counts only over TLS 1.2 or later.")
	}
	return p.caller, p.admit(now)
}

// find prefers a pin, which names one certificate, to a CA.
func (g *Registry) find(sent []*x509.Certificate, now time.Time) (*partner, error) {
	leaf := sent[0]
	for _, p := range g.partners {
		if slices.ContainsFunc(p.pins, leaf.Equal) {
			if err := checkLeaf(leaf, now); err != nil {
				return nil, err
			}
			return p, nil
		}
	}
	var refusal error
	for _, p := range g.partners {
		if p.roots != nil && p.subject.names(leaf) {
			if refusal = p.checkChain(sent, now); refusal == nil {
				return p, nil
			}
		}
	}
	if refusal == nil && !g.PassStrangers {
		refusal = unauthorized("certificate-unknown", "The client certificate is not pinned for any partner, and its subject is no partner's.")
	}
	return nil, refusal
}

func unauthorized(reason, format string, args ...any) error {
	return fhir.Refuse(http.StatusUnauthorized, reason, format, args...)
}
