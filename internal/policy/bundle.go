package policy

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/open-policy-agent/opa/v1/bundle"

	"github.com/consentgate/consentgate/internal/textfile"
)

const fetchLimit = 15 * time.Second

// Bundle is an OPA bundle, as `opa build` writes it.
type Bundle struct {
	// Source is a file, or an http or https URL.
	Source string
	// PublicKey is a PEM file. Without it, Unsigned must be true.
	PublicKey string
	Unsigned  bool
	// Algorithm is RS256 for an RSA key, and the curve's own for an EC key, unless it is set.
	Algorithm string
	// Scope must equal the signature's.
	Scope string
	// Token is sent to the URL as a bearer token.
	Token string
	// Interval is the time between two looks for a new bundle.
	Interval time.Duration
}

func (b *Bundle) remote() bool { return b != nil && strings.Contains(b.Source, "://") }

type bundleReader struct {
	Bundle
	name   string // Source, without what may be secret
	verify *bundle.VerificationConfig

	// These are of the last bundle that was read, good or bad.
	etag    string
	archive []byte
	files   files
	err     error
}

func newBundleReader(b Bundle) (*bundleReader, error) {
	r := &bundleReader{Bundle: b, name: b.Source}
	if b.remote() {
		u, err := url.Parse(b.Source)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			return nil, errors.New("a bundle is a file, or an http or https URL")
		}
		r.name = u.Scheme + "://" + u.Host + u.Path
	}
	switch {
	case b.Source == "":
		return nil, errors.New("a bundle is a file, or an http or https URL")
	case b.Interval < 0:
		return nil, errors.New("interval must be positive")
	case b.Unsigned == (b.PublicKey != ""):
		return nil, errors.New("a bundle needs either public_key, to check its signature, or the word unsigned")
	case b.Unsigned:
		return r, nil
	}
	key, err := readKey(b.PublicKey)
	if err != nil {
		return nil, fmt.Errorf("public_key %s: %w", b.PublicKey, err)
	}
	// With HS256, the public key would be the secret.
	if key.Algorithm = cmp.Or(b.Algorithm, key.Algorithm); !slices.Contains(algorithms, key.Algorithm) {
		return nil, fmt.Errorf("algorithm %q is not one of %s", key.Algorithm, strings.Join(algorithms, ", "))
	}
	r.verify = bundle.NewVerificationConfig(map[string]*bundle.KeyConfig{"site": key}, "site", b.Scope, nil)
	return r, nil
}

var algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512"}

func readKey(name string) (*bundle.KeyConfig, error) {
	text, err := textfile.Read(name)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(bytes.TrimSpace(text)); block != nil {
		config := &bundle.KeyConfig{Key: string(pem.EncodeToMemory(block)), Algorithm: "RS256"}
		switch key, _ := x509.ParsePKIXPublicKey(block.Bytes); key := key.(type) {
		case *rsa.PublicKey:
			return config, nil
		case *ecdsa.PublicKey:
			config.Algorithm = fmt.Sprint("ES", min(key.Params().BitSize, 512))
			return config, nil
		}
	}
	return nil, errors.New("it is not an RSA or EC key that starts with BEGIN PUBLIC KEY")
}

func (r *bundleReader) read(ctx context.Context) (files, error) {
	archive, err := r.fetch(ctx)
	if err == nil {
		if r.archive == nil || !bytes.Equal(archive, r.archive) {
			r.archive = archive
			r.files, r.err = r.unpack(archive)
		}
		err = r.err
	}
	if err != nil {
		return nil, fmt.Errorf("bundle %s: %w", r.name, err)
	}
	return r.files, nil
}

func (r *bundleReader) fetch(ctx context.Context) ([]byte, error) {
	if !r.remote() {
		f, err := os.Open(r.Source)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		return readLimited(f)
	}
	ctx, cancel := context.WithTimeout(ctx, fetchLimit)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, r.Source, nil)
	if err != nil {
		return nil, err
	}
	// Or Go would unpack a .tar.gz that is served with Content-Encoding: gzip.
	req.Header.Set("Accept-Encoding", "identity")
	if r.Token != "" {
		req.Header.Set("Authorization", "Bearer "+r.Token)
	}
	if r.etag != "" {
		req.Header.Set("If-None-Match", r.etag)
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), err) // the outer error quotes the URL's query
	}
	defer res.Body.Close()
	if res.StatusCode == http.StatusNotModified && r.etag != "" {
		return r.archive, nil
	} else if res.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %d", res.StatusCode)
	}
	archive, err := readLimited(res.Body)
	if err == nil {
		r.etag = res.Header.Get("Etag")
	}
	return archive, err
}

func readLimited(from io.Reader) ([]byte, error) {
	all, err := io.ReadAll(io.LimitReader(from, maxBytes+1))
	if len(all) > maxBytes {
		return nil, fmt.Errorf("it is past the limit of %d MiB", maxBytes>>20)
	}
	return all, err
}

// unpack checks the signature, and lays the bundle's files over the built-in ones.
func (r *bundleReader) unpack(archive []byte) (files, error) {
	// OPA limits each file, and not their sum.
	plain, err := gzip.NewReader(bytes.NewReader(archive))
	if err != nil {
		return nil, errors.New("it is not a .tar.gz file")
	}
	if _, err := readLimited(plain); err != nil {
		return nil, err
	}
	b, err := bundle.NewReader(bytes.NewReader(archive)).
		WithBundleVerificationConfig(r.verify).WithSkipBundleVerification(r.Unsigned).Read()
	if err != nil {
		return nil, err
	}
	if b.Type() != bundle.SnapshotBundleType || len(b.WasmModules)+len(b.PlanModules) > 0 {
		return nil, errors.New("it must be a whole bundle of Rego and data, and not a delta, Wasm or a plan")
	}
	data, err := json.Marshal(b.Data)
	all := builtInFiles()
	all["data.json"] = file{"data.json", string(data), true}
	for _, module := range b.Modules {
		name := strings.TrimPrefix(path.Clean("/"+module.Path), "/")
		all[overlaid(name)] = file{name, clean(module.Raw), true}
	}
	return all, err
}

// overlaid is the path that a bundle's file has among the policies. `opa build DIR`
// keeps DIR in each path, so a built-in file is recognised by the end of it.
func overlaid(name string) string {
	tail := path.Join(path.Base(path.Dir(name)), path.Base(name))
	if _, builtIn := embedded()[tail]; builtIn {
		return tail
	}
	return name
}
