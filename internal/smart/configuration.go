package smart

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/fhir"
)

// Anyone may ask for the configuration, so the issuer is asked seldom.
const (
	lifetime   = 5 * time.Minute
	retryAfter = 5 * time.Second
)

// Configuration tells apps where to sign in. The gateway is only the resource
// server, so most of it is the issuer's. A nil one has nothing to tell.
type Configuration struct {
	Issuer string
	// Discover fetches the issuer's OpenID configuration. It is nil if there is none.
	Discover func() ([]byte, error)
	// These take the place of the issuer's own, if set.
	AuthorizationEndpoint, TokenEndpoint string
	// Capabilities are those of the issuer, such as launch-standalone.
	Capabilities []string

	mu      sync.Mutex
	members map[string]any
	err     error
	until   time.Time
}

// fromIssuer are the members of an OpenID configuration that SMART has too.
var fromIssuer = []string{
	"authorization_endpoint", "token_endpoint", "jwks_uri", "registration_endpoint", "introspection_endpoint", "revocation_endpoint",
	"grant_types_supported", "response_types_supported", "token_endpoint_auth_methods_supported",
	"token_endpoint_auth_signing_alg_values_supported",
}

// Document is .well-known/smart-configuration.
func (c *Configuration) Document() ([]byte, error) {
	members, err := c.current()
	if err != nil {
		return nil, err
	}
	return json.Marshal(members)
}

// Describe adds the endpoints to a CapabilityStatement's rest.security, where
// SMART v1 apps look for them. It adds nothing while they are not known.
func (c *Configuration) Describe(security map[string]any) {
	members, err := c.current()
	if err != nil || members["authorization_endpoint"] == nil {
		return
	}
	type object = map[string]any
	security["service"] = []object{{"coding": []object{{"system": "http://terminology.hl7.org/CodeSystem/restful-security-service", "code": "SMART-on-FHIR"}}}}
	security["extension"] = []object{{
		"url":       "http://fhir-registry.smarthealthit.org/StructureDefinition/oauth-uris",
		"extension": []object{{"url": "authorize", "valueUri": members["authorization_endpoint"]}, {"url": "token", "valueUri": members["token_endpoint"]}},
	}}
}

// current keeps the last good members while the issuer is down.
func (c *Configuration) current() (map[string]any, error) {
	if c == nil || c.Discover == nil && c.TokenEndpoint == "" {
		return nil, fhir.Refuse(http.StatusNotFound, "smart-unconfigured",
			"The gateway does not know where apps sign in. It needs a jwt issuer with discovery, or a token_endpoint in smart_configuration.")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Now().After(c.until) {
		var members map[string]any
		if members, c.err = c.build(); c.err == nil {
			c.members, c.until = members, time.Now().Add(lifetime)
		} else {
			c.until = time.Now().Add(retryAfter)
		}
	}
	if c.members == nil {
		return nil, fhir.Unavailable("issuer-unavailable", "The issuer's endpoints cannot be had.").Because(c.err)
	}
	return c.members, nil
}

func (c *Configuration) build() (map[string]any, error) {
	theirs := map[string]any{}
	if c.Discover != nil {
		document, err := c.Discover()
		if err == nil {
			err = json.Unmarshal(document, &theirs)
		}
		if err != nil {
			return nil, err
		}
	}
	members := map[string]any{"code_challenge_methods_supported": []string{"S256"}}
	for _, name := range fromIssuer {
		if theirs[name] != nil {
			members[name] = theirs[name]
		}
	}
	for name, value := range map[string]string{"authorization_endpoint": c.AuthorizationEndpoint, "token_endpoint": c.TokenEndpoint} {
		if value != "" {
			members[name] = value
		}
	}
	if members["token_endpoint"] == nil {
		return nil, errors.New("the issuer's OpenID configuration has no token_endpoint")
	}
	switch {
	case members["grant_types_supported"] != nil:
	case members["authorization_endpoint"] != nil:
		members["grant_types_supported"] = []string{"authorization_code"}
	default:
		members["grant_types_supported"] = []string{"client_credentials"}
	}
	capabilities := append([]string{"permission-patient", "permission-user", "permission-v1", "permission-v2"}, c.Capabilities...)
	slices.Sort(capabilities)
	if members["capabilities"] = slices.Compact(capabilities); slices.Contains(capabilities, "sso-openid-connect") {
		members["issuer"] = c.Issuer
	}
	return members, nil
}
