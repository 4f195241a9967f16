package caller

import (
	"crypto/rsa"
	"encoding/json"
	"errors"
	"slices"

	"github.com/go-jose/go-jose/v4"

	"github.com/consentgate/consentgate/internal/textfile"
)

const minRSABits = 2048

// keySet is the signing keys of one JWKS document. It never changes.
type keySet struct {
	document string
	keys     []jose.JSONWebKey
}

// parseKeySet passes over keys that it cannot use, as RFC 7517 section 5 asks.
func parseKeySet(document []byte) (*keySet, error) {
	var jwks struct{ Keys []json.RawMessage }
	if json.Unmarshal(textfile.Decode(document), &jwks) != nil || jwks.Keys == nil {
		return nil, errors.New(`it is not a JSON Web Key Set, which looks like {"keys":[...]}`)
	}
	set := &keySet{document: string(document)}
	for _, raw := range jwks.Keys {
		if key, ok := signingKey(raw); ok {
			set.keys = append(set.keys, key)
		}
	}
	return set, nil
}

func signingKey(raw []byte) (key jose.JSONWebKey, ok bool) {
	var allowed struct {
		Operations []string `json:"key_ops"`
	}
	if json.Unmarshal(raw, &key) != nil || json.Unmarshal(raw, &allowed) != nil {
		return key, false
	}
	if key.Use != "" && key.Use != "sig" || allowed.Operations != nil && !slices.Contains(allowed.Operations, "verify") {
		return key, false
	}
	key = key.Public() // not Valid for a shared secret
	if public, isRSA := key.Key.(*rsa.PublicKey); isRSA && public.N.BitLen() < minRSABits {
		return key, false
	}
	return key, key.Valid()
}

func (s *keySet) has(id string) bool {
	return id != "" && slices.ContainsFunc(s.keys, func(key jose.JSONWebKey) bool { return key.KeyID == id })
}

func (s *keySet) verifies(signed *jose.JSONWebSignature) bool {
	header := signed.Signatures[0].Protected
	return slices.ContainsFunc(s.keys, func(key jose.JSONWebKey) bool {
		if differ(key.KeyID, header.KeyID) || differ(key.Algorithm, header.Algorithm) {
			return false
		}
		_, err := signed.Verify(key.Key)
		return err == nil
	})
}

// differ compares two values that are each optional.
func differ(a, b string) bool { return a != "" && b != "" && a != b }
