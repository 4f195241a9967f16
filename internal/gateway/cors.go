package gateway

import (
	"net/http"
	"slices"
)

// cors sets the CORS headers, and reports whether it has answered a preflight.
// Credentials are never allowed: a bearer token needs no such leave, and a
// browser must not lend its client certificate to another site.
func (g *Gateway) cors(w http.ResponseWriter, r *http.Request) bool {
	origin := r.Header["Origin"]
	if origin == nil {
		return false
	}
	header := w.Header()
	header.Add("Vary", "Origin")
	preflight := r.Method == http.MethodOptions && r.Header["Access-Control-Request-Method"] != nil
	if slices.Contains(g.settings.CORSOrigins, "*") || slices.Contains(g.settings.CORSOrigins, origin[0]) {
		header.Set("Access-Control-Allow-Origin", origin[0])
		if preflight {
			header.Set("Access-Control-Allow-Methods", "GET, HEAD, POST, PUT, PATCH, DELETE")
			header["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
			header.Set("Access-Control-Max-Age", "600")
		} else {
			header.Set("Access-Control-Expose-Headers",
				"Location, Content-Location, ETag, Last-Modified, Retry-After, WWW-Authenticate, X-Request-Id, X-Security-Context")
		}
	}
	if preflight {
		w.WriteHeader(http.StatusNoContent)
	}
	return preflight
}
