package caller

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const maxDocumentSize = 1 << 20

// discovery fetches an issuer's keys as OpenID Connect Discovery 1.0 says.
type discovery struct {
	issuer string
	local  bool // whether the issuer is on loopback, where plain http is safe
	client *http.Client
}

func discoveredKeys(issuer string, log *slog.Logger) (*keySource, error) {
	d, err := newDiscovery(issuer)
	if err != nil {
		return nil, err
	}
	return newKeySource(d.read, 5*time.Minute, time.Second, log), nil
}

// Discover fetches an issuer's OpenID configuration.
func Discover(issuer string) ([]byte, error) {
	d, err := newDiscovery(issuer)
	if err != nil {
		return nil, err
	}
	document, _, err := d.configuration()
	return document, err
}

func newDiscovery(issuer string) (*discovery, error) {
	u, err := url.Parse(issuer)
	if err != nil || u.Host == "" || u.RawQuery != "" || u.Fragment != "" || u.User != nil {
		return nil, errors.New("discovery needs an issuer such as https://login.example.org; for any other, set jwks_file")
	}
	d := &discovery{issuer: issuer, local: onLoopback(u)}
	if err := d.checkScheme(u); err != nil {
		return nil, fmt.Errorf("%w; use https, or set jwks_file", err)
	}
	d.client = &http.Client{Timeout: 5 * time.Second, CheckRedirect: func(r *http.Request, via []*http.Request) error {
		if len(via) > 5 {
			return errors.New("too many redirects")
		}
		return d.checkScheme(r.URL)
	}}
	return d, nil
}

func onLoopback(u *url.URL) bool {
	return strings.EqualFold(u.Hostname(), "localhost") || net.ParseIP(u.Hostname()).IsLoopback()
}

// Confidential reports whether secrets may be sent to a URL: it is https, or http on loopback.
func Confidential(u *url.URL) bool {
	return u.Host != "" && (u.Scheme == "https" || u.Scheme == "http" && onLoopback(u))
}

func (d *discovery) checkScheme(u *url.URL) error {
	if u.Scheme == "https" || u.Scheme == "http" && d.local && onLoopback(u) {
		return nil
	}
	return errors.New("keys are fetched only over https, or over http on loopback")
}

func (d *discovery) read() ([]byte, error) {
	_, address, err := d.configuration()
	if err != nil {
		return nil, err
	}
	return d.get(address)
}

func (d *discovery) configuration() (document []byte, keysURL string, err error) {
	body, err := d.get(strings.TrimSuffix(d.issuer, "/") + "/.well-known/openid-configuration")
	if err != nil {
		return nil, "", err
	}
	var metadata struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	if json.Unmarshal(body, &metadata) != nil || metadata.Keys == "" {
		return nil, "", errors.New("the discovery document is not JSON with a jwks_uri")
	}
	if metadata.Issuer != d.issuer {
		return nil, "", fmt.Errorf("the discovery document is for the issuer %q, not %q", metadata.Issuer, d.issuer)
	}
	return body, metadata.Keys, nil
}

func (d *discovery) get(address string) ([]byte, error) {
	r, err := http.NewRequest(http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	if err := d.checkScheme(r.URL); err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	r.Header = http.Header{"Accept": {"application/json, application/jwk-set+json"}, "Cache-Control": {"no-cache"}}
	res, err := d.client.Do(r)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %d", address, res.StatusCode)
	}
	return readDocument(res.Body)
}

func readDocument(r io.Reader) ([]byte, error) {
	document, err := io.ReadAll(io.LimitReader(r, maxDocumentSize+1))
	if len(document) > maxDocumentSize {
		return nil, fmt.Errorf("the document is larger than %d bytes", maxDocumentSize)
	}
	return document, err
}
