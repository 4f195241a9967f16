package partner

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/textfile"
)

// ReadCertificates reads a file in DER, or in PEM however an editor saved it.
func ReadCertificates(path string) ([]*x509.Certificate, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if all, err := x509.ParseCertificates(raw); err == nil && len(all) > 0 {
		return all, nil
	}
	var all []*x509.Certificate
	for block, rest := pem.Decode(CleanPEM(raw)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		all = append(all, certificate)
	}
	if all == nil {
		return nil, fmt.Errorf("%s holds no certificate in PEM or DER", path)
	}
	return all, nil
}

// CleanPEM undoes a byte-order mark, UTF-16 and indentation.
func CleanPEM(raw []byte) (clean []byte) {
	for line := range strings.FieldsFuncSeq(string(textfile.Decode(raw)), func(r rune) bool { return r == '\r' || r == '\n' }) {
		clean = append(append(clean, strings.TrimSpace(line)...), '\n')
	}
	return clean
}

// checkLeaf takes a certificate that lists no usages as fit for all, as RFC 5280 does.
func checkLeaf(c *x509.Certificate, now time.Time) error {
	restricted := len(c.ExtKeyUsage)+len(c.UnknownExtKeyUsage) > 0
	switch {
	case now.Before(c.NotBefore):
		return unauthorized("certificate-not-yet-valid", "The client certificate is not valid before %s.", c.NotBefore.UTC().Format(time.RFC3339))
	case now.After(c.NotAfter):
		return unauthorized("certificate-expired", "The client certificate expired on %s.", c.NotAfter.UTC().Format(time.RFC3339))
	case restricted && !slices.Contains(c.ExtKeyUsage, x509.ExtKeyUsageClientAuth) && !slices.Contains(c.ExtKeyUsage, x509.ExtKeyUsageAny):
		return unauthorized("certificate-usage", "The client certificate's extended key usage lacks client authentication.")
	case c.KeyUsage != 0 && c.KeyUsage&x509.KeyUsageDigitalSignature == 0:
		return unauthorized("certificate-usage", "The client certificate's key usage lacks digital signature.")
	}
	return nil
}

func (p *partner) checkChain(sent []*x509.Certificate, now time.Time) error {
	leaf := sent[0]
	if err := checkLeaf(leaf, now); err != nil {
		return err
	}
	expired := func(c *x509.Certificate) bool { return now.After(c.NotAfter) }
	if chain := p.last.Load(); chain != nil && (*chain)[0].Equal(leaf) && !slices.ContainsFunc(*chain, expired) {
		return nil
	}
	intermediates := x509.NewCertPool()
	for _, c := range sent[1:] {
		intermediates.AddCert(c)
	}
	chains, err := leaf.Verify(x509.VerifyOptions{
		Roots: p.roots, Intermediates: intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
	if err == nil {
		p.last.Store(&chains[0])
		return nil
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok {
		switch invalid.Reason {
		case x509.Expired:
			return unauthorized("certificate-expired", "The certificate of an authority above the client's has expired, or is not valid yet.")
		case x509.IncompatibleUsage:
			return unauthorized("certificate-usage", "An authority above the client certificate may not issue for client authentication.")
		}
	}
	return unauthorized("certificate-untrusted", "The client certificate does not lead to the partner's CA. Send any intermediate certificates with it.")
}
