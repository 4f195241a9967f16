package doctor

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"slices"
	"time"

	"github.com/consentgate/consentgate/internal/partner"
)

// notice is how long before its end a certificate gets a warning.
const notice = 30 * 24 * time.Hour

// Alternatives checks a file of certificates of which any one will do: a
// partner's pins, or trusted authorities.
func (r *Report) Alternatives(what, file string) {
	all, err := partner.ReadCertificates(file)
	if err != nil {
		r.Fail("certificates", "Correct the path, the file or its permissions.", "%s cannot be read: %v", what, err)
		return
	}
	r.validity(what+" in "+file, all)
}

// KeyPair checks a certificate that the gateway presents, with its key.
func (r *Report) KeyPair(what, file, keyFile string) {
	read := func(path string) []byte {
		text, _ := os.ReadFile(path) // the pair then fails to load, and the finding names both files
		return partner.CleanPEM(text)
	}
	pair, err := tls.X509KeyPair(read(file), read(keyFile))
	if err != nil {
		r.Fail("certificates", "Check that both files can be read, are PEM, and belong together.", "%s in %s, with the key in %s, cannot be used: %v", what, file, keyFile, err)
		return
	}
	r.validity(what+" in "+file, []*x509.Certificate{pair.Leaf})
}

// validity goes by the certificate that lasts longest, so that an old one may stay beside its successor.
func (r *Report) validity(what string, all []*x509.Certificate) {
	now := time.Now()
	begun := slices.DeleteFunc(slices.Clone(all), func(c *x509.Certificate) bool { return now.Before(c.NotBefore) })
	if len(begun) == 0 {
		r.Fail("certificates", "Check this machine's clock, or use the certificate before it until then.", "%s is not valid before %s.", what, all[0].NotBefore.UTC().Format(time.RFC3339))
		return
	}
	last := slices.MaxFunc(begun, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	switch left, end := last.NotAfter.Sub(now), last.NotAfter.UTC().Format(time.DateOnly); {
	case left < 0:
		r.Fail("certificates", "Replace it with a current one.", "%s expired on %s.", what, end)
	// A short-lived certificate is always near its end, and is renewed with a third of its life left.
	case left < min(notice, last.NotAfter.Sub(last.NotBefore)/4):
		r.Warn("certificates", "Have it renewed before then.", "%s expires on %s.", what, end)
	default:
		r.OK("certificates", "%s is valid until %s.", what, end)
	}
}
