// Package caddymodule plugs the gateway into Caddy, as the handler
// http.handlers.fhir_consent and the Caddyfile directive fhir_consent. Import
// it for that effect. Its interface is the configuration; see docs/configuration.md.
package caddymodule

import (
	"encoding/json"

	"github.com/caddyserver/caddy/v2"

	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/optout"
	"github.com/consentgate/consentgate/internal/partner"
	"github.com/consentgate/consentgate/internal/token"
	"github.com/consentgate/consentgate/internal/xcpd"
)

// settings is the handler's JSON. A zero value takes the default.
type settings struct {
	callerSettings
	storeSettings
	indexSettings
	policySettings
	processorSettings
	consoleSettings

	// Server is the FHIR server's base URL.
	Server string `json:"server"`
	// ServerAliases are other base URLs by which the server calls itself.
	ServerAliases []string `json:"server_aliases,omitempty"`
	// ReverseProxy is the JSON of the reverse_proxy handler that reaches the
	// server. Without it, the host of Server is dialled.
	ReverseProxy json.RawMessage `json:"reverse_proxy,omitempty"`
	// ServerToken is a static bearer token for the server.
	ServerToken string `json:"server_token,omitempty"`
	// ServerOAuth gets tokens for the server by client credentials.
	ServerOAuth *oauthSettings `json:"server_oauth,omitempty"`
	// ForwardToken sends the caller's own token with the caller's requests.
	ForwardToken bool `json:"forward_token,omitempty"`
	// ServerTimeout is how long the server has for one answer. Default: 2m.
	ServerTimeout caddy.Duration `json:"server_timeout,omitempty"`

	// BasePath is where the gateway serves the FHIR API. Default: /fhir.
	BasePath string `json:"base_path,omitempty"`
	// PublicURL is the gateway's scheme and host. Default: those of each request.
	PublicURL string `json:"public_url,omitempty"`
	// CORSOrigins may call from a browser. Default: any, or none with AllowAnonymous.
	CORSOrigins []string `json:"cors_origins,omitempty"`

	// Partners authenticate by client certificate.
	Partners []partner.Settings `json:"partners,omitempty"`
	// AllowAnonymous are the roles of a request without credentials.
	AllowAnonymous []string `json:"allow_anonymous,omitempty"`
	// RecorderTypes are written by recorders only, as Consent is.
	RecorderTypes []string `json:"recorder_types,omitempty"`
	// AllowOperations maps further operations to the role that each needs.
	AllowOperations map[string]string `json:"allow_operations,omitempty"`

	// ReleaseUnattributed are the types that pass when no patient is found for them.
	ReleaseUnattributed []string `json:"release_unattributed,omitempty"`
	// Observe withholds nothing for Consents' sake, and records what would have been.
	Observe bool `json:"observe,omitempty"`
	// Conceal makes withheld reads look like missing ones.
	Conceal bool `json:"conceal,omitempty"`
	// PinnedTotal keeps the server's total on searches pinned to wholly released patients.
	PinnedTotal bool `json:"pinned_total,omitempty"`

	// ConsentProfile is the PCF profile that written Consents must meet: basic,
	// intermediate or advanced. Default: none.
	ConsentProfile string `json:"consent_profile,omitempty"`

	// OptOut configures the opt-out service.
	OptOut optout.Settings `json:"optout,omitzero"`
	// XCPD configures patient discovery.
	XCPD xcpd.Settings `json:"xcpd,omitzero"`
	// TokenService turns PCF's Authorization Server on.
	TokenService *token.Settings `json:"token_service,omitempty"`
	// Audit says where AuditEvents go. Default: a file in Caddy's data folder.
	Audit audit.Settings `json:"audit,omitzero"`

	// MaxRequestSize is in bytes. Default: 64 MiB.
	MaxRequestSize int64 `json:"max_request_size,omitempty"`
	// MaxResponseSize bounds a response that is held in memory. Default: 256 MiB.
	MaxResponseSize int64 `json:"max_response_size,omitempty"`
	// MemoryBudget bounds what all requests hold together. Default: 1 GiB.
	MemoryBudget int64 `json:"memory_budget,omitempty"`
	// MaxDepth bounds the nesting of JSON. Default: 200.
	MaxDepth int `json:"max_depth,omitempty"`
	// MaxPageQueries is how many of the server's pages go into one page. Default: 200.
	MaxPageQueries int `json:"max_page_queries,omitempty"`
	// MaxCount is how far patient data is counted. Default: 10,000.
	MaxCount int `json:"max_count,omitempty"`

	// CaddyfileLines says where each setting stood, for error messages. The
	// Caddyfile adapter fills it in.
	CaddyfileLines map[string]string `json:"caddyfile_lines,omitempty"`
}

type oauthSettings struct {
	TokenURL     string   `json:"token_url"`
	ClientID     string   `json:"client_id"`
	ClientSecret string   `json:"client_secret"`
	Scopes       []string `json:"scopes,omitempty"`
	// Params go to the token endpoint too, such as Entra's `resource`.
	Params map[string]string `json:"params,omitempty"`
}
