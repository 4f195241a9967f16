// Package requirecriteria is an example of a processor in a module of its own. It
// refuses searches that would list a whole resource type.
//
//	processor require_criteria TYPE...
package requirecriteria

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/consentgate/consentgate/processor"
)

func init() { caddy.RegisterModule(new(RequireCriteria)) }

// RequireCriteria is the processor, and its JSON.
type RequireCriteria struct {
	// Types may only be searched with a criterion.
	Types []string `json:"types"`
}

// CaddyModule names the processor.
func (*RequireCriteria) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: processor.Namespace + ".require_criteria", New: func() caddy.Module { return new(RequireCriteria) }}
}

// UnmarshalCaddyfile reads the line from the processor's name on.
func (p *RequireCriteria) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if p.Types = d.RemainingArgs(); len(p.Types) == 0 {
		return d.Err("require_criteria takes one or more resource types")
	}
	return nil
}

// ProcessRequest answers a search without criteria itself, and lets the rest go on.
func (p *RequireCriteria) ProcessRequest(_ context.Context, req *processor.Request) (*processor.Response, error) {
	if req.Interaction != "search-type" || !slices.Contains(p.Types, req.Path) {
		return nil, nil
	}
	for name := range req.Query {
		if req.Query.Get(name) != "" && (name == "_id" || !strings.HasPrefix(name, "_")) {
			return nil, nil
		}
	}
	return processor.Refuse(http.StatusBadRequest, "A search for "+req.Type+" needs a criterion."), nil
}

var (
	_ processor.RequestStep = (*RequireCriteria)(nil)
	_ caddyfile.Unmarshaler = (*RequireCriteria)(nil)
)
