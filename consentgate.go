// Package consentgate adds the consent gateway to a Caddy binary. Import it for
// that effect, as `xcaddy build --with` does.
package consentgate

import _ "github.com/consentgate/consentgate/caddymodule" // registers the handler, the directive and the commands
