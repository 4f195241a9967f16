package token

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"

	"github.com/consentgate/consentgate/internal/textfile"
)

const rsaBits = 2048

// A keyring has the key to sign with, and the public keys of all tokens that may still be in use.
type keyring interface {
	signing(ctx context.Context) (*key, error)
	published(ctx context.Context) ([]json.RawMessage, error)
}

// fileKeys are the site's own. The first signs.
type fileKeys []*key

func (f fileKeys) signing(context.Context) (*key, error) { return f[0], nil }

func (f fileKeys) published(context.Context) (keys []json.RawMessage, _ error) {
	for _, k := range f {
		keys = append(keys, k.public)
	}
	return keys, nil
}

func readKeys(paths []string) (keys fileKeys, err error) {
	for _, path := range paths {
		k, err := readKey(path)
		if err != nil {
			return nil, fmt.Errorf("key_files %s: %w", path, err)
		}
		keys = append(keys, k)
	}
	return keys, nil
}

func readKey(path string) (*key, error) {
	text, err := textfile.ReadAtMost(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	// openssl ecparam puts a block of parameters before the key.
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if private, err := x509.ParsePKCS8PrivateKey(block.Bytes); err == nil {
			return newKey(private)
		}
		if private, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
			return newKey(private)
		}
		if private, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
			return newKey(private)
		}
	}
	return nil, errors.New("it holds no private key in PEM without a passphrase")
}

// A key's id is its thumbprint, so it is the same on every node.
type key struct {
	jose.JSONWebKey
	public json.RawMessage
}

func newKey(private any) (*key, error) {
	k := &key{JSONWebKey: jose.JSONWebKey{Key: private, Use: "sig"}}
	switch private := private.(type) {
	case *rsa.PrivateKey:
		if private.N.BitLen() >= rsaBits {
			k.Algorithm = "RS256"
		}
	case *ecdsa.PrivateKey:
		k.Algorithm = map[int]string{256: "ES256", 384: "ES384", 521: "ES512"}[private.Params().BitSize]
	case ed25519.PrivateKey:
		k.Algorithm = "EdDSA"
	}
	if k.Algorithm == "" {
		return nil, fmt.Errorf("the key is not RSA of %d bits or more, P-256, P-384, P-521 or Ed25519", rsaBits)
	}
	thumbprint, err := k.Thumbprint(crypto.SHA256)
	if err != nil {
		return nil, err
	}
	k.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	k.public, err = json.Marshal(k.Public())
	return k, err
}
