package caller

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/consentgate/consentgate/internal/cache"
)

// ProxyIssuer is the issuer of callers who are named in headers, unless Proxy gives another.
const ProxyIssuer = "urn:consentgate:proxy"

// Proxy is an API manager in front, which has authenticated the caller and
// names them in headers.
type Proxy struct {
	// Addresses are IP addresses or CIDR ranges, as the connection shows them.
	Addresses []string
	// Headers names the header that holds each claim. That of sub is required.
	Headers map[string]string
	// SecretHeader, if set, must hold Secret.
	SecretHeader, Secret string
	// Issuer says how the claims are read. It has no audiences and no keys.
	Issuer Issuer
}

type proxy struct {
	*trusted
	ranges          []netip.Prefix
	claims, headers []string // in step
	subject         string   // the header of sub
	secretHeader    string
	secret          [sha256.Size]byte
	callers         cache.Cache[string, *Caller] // by the headers' values
}

func newProxy(o Proxy) (*proxy, error) {
	o.Issuer.URL, o.Issuer.Audiences = cmp.Or(o.Issuer.URL, ProxyIssuer), []string{ProxyIssuer}
	issuer, err := o.Issuer.checked()
	if err != nil {
		return nil, err
	}
	p := &proxy{
		trusted: issuer, claims: slices.Sorted(maps.Keys(o.Headers)), subject: http.CanonicalHeaderKey(o.Headers["sub"]),
		secretHeader: http.CanonicalHeaderKey(o.SecretHeader), secret: sha256.Sum256([]byte(o.Secret)),
		callers: cache.New(rememberedBytes, func(key string, _ *Caller) int { return 512 + len(key) }),
	}
	if p.ranges, err = parseRanges(o.Addresses); err != nil {
		return nil, err
	}
	if p.subject == "" {
		return nil, errors.New("it needs the header that names the caller: claim sub HEADER")
	}
	if (o.SecretHeader == "") != (o.Secret == "") || o.Secret != "" && !httpguts.ValidHeaderFieldName(o.SecretHeader) {
		return nil, errors.New("a secret needs the name of its header, and a value")
	}
	for _, claim := range p.claims {
		if claim == "iss" || strings.HasPrefix(claim, "extensions") {
			return nil, fmt.Errorf("the claim %s cannot come from a header", claim)
		}
		if !httpguts.ValidHeaderFieldName(o.Headers[claim]) {
			return nil, fmt.Errorf("%q is not the name of a header", o.Headers[claim])
		}
		p.headers = append(p.headers, http.CanonicalHeaderKey(o.Headers[claim]))
	}
	return p, nil
}

func parseRanges(addresses []string) (ranges []netip.Prefix, err error) {
	if len(addresses) == 0 {
		return nil, errors.New("it needs the addresses of the proxies to trust")
	}
	for _, text := range addresses {
		prefix, err := netip.ParsePrefix(text)
		if address, notOne := netip.ParseAddr(text); notOne == nil {
			prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%q is not an IP address, or a range such as 10.0.0.0/24", text)
		}
		if prefix.Bits() == 0 {
			return nil, fmt.Errorf("%s would let anyone claim to be anyone", text)
		}
		ranges = append(ranges, prefix)
	}
	return ranges, nil
}

// Proxied reports whether a request names its caller in a proxy's headers, which
// then count in place of any other credentials.
func (a *Authenticator) Proxied(r *http.Request) bool {
	return a.proxy != nil && r.Header[a.proxy.subject] != nil
}

// sent goes by the connection. X-Forwarded-For is the client's to write.
func (p *proxy) sent(r *http.Request) bool {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // no range holds the zero address
	secret := sha256.Sum256([]byte(r.Header.Get(p.secretHeader)))
	return slices.ContainsFunc(p.ranges, func(trusted netip.Prefix) bool { return trusted.Contains(peer.Addr().Unmap().WithZone("")) }) &&
		subtle.ConstantTimeCompare(secret[:], p.secret[:]) == 1
}

func (p *proxy) authenticate(r *http.Request) (*Caller, error) {
	if !p.sent(r) {
		return nil, unauthorized("proxy-untrusted", "The header %s counts only from a proxy that the gateway trusts.", p.subject)
	}
	values := make([]string, len(p.headers))
	for i, name := range p.headers {
		// A proxy that adds its header beside the client's must not let the client's count.
		if values[i] = strings.TrimSpace(r.Header.Get(name)); len(r.Header[name]) > 1 || len(values[i]) > maxTokenSize {
			return nil, unauthorized("proxy-header", "The header %s is given twice, or is larger than %d bytes.", name, maxTokenSize)
		}
	}
	key := strings.Join(values, "\n")
	if known, ok := p.callers.Get(key); ok {
		return known, nil
	}
	c := claims{"iss": p.URL}
	for i, claim := range p.claims {
		switch {
		case values[i] == "":
		case claim == p.RolesClaim:
			var names []any
			for name := range strings.SplitSeq(values[i], ",") {
				names = append(names, strings.TrimSpace(name))
			}
			c[claim] = names
		default:
			c[claim] = values[i]
		}
	}
	who, err := p.describe(c)
	if err != nil {
		return nil, err
	}
	who = p.callers.Keep(key, who)
	return who, nil
}
