package gateway

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Anyone may ask for the CapabilityStatement, so the server is asked seldom.
const metadataLifetime = time.Minute

type metadata struct {
	mu        sync.Mutex
	statement []byte
	until     time.Time
}

func (g *Gateway) capabilities(ctx context.Context, r *interaction.Request) (*exchange.Answer, error) {
	shape, err := search.Shape(r.Query)
	if err != nil {
		return nil, err
	}
	g.metadata.mu.Lock()
	defer g.metadata.mu.Unlock()
	if time.Now().After(g.metadata.until) {
		res, err := g.parts.Server.Do(ctx, upstream.Request{URL: "metadata"})
		if err != nil {
			return nil, err
		}
		var statement object
		if doc, err := res.Parse(); err != nil || !res.OK() || doc.Root().Type() != "CapabilityStatement" ||
			json.Unmarshal(doc.Root().Bytes(), &statement) != nil {
			return nil, fhir.BadAnswer("it is not a CapabilityStatement (status %d)", res.Status)
		}
		g.narrow(statement)
		delete(statement, "resourceType") // some parsers need it first
		rest, err := json.Marshal(statement)
		if err != nil {
			return nil, err
		}
		g.metadata.statement = append([]byte(`{"resourceType":"CapabilityStatement",`), rest[1:]...)
		g.metadata.until = time.Now().Add(metadataLifetime)
	}
	return &exchange.Answer{Status: http.StatusOK, Body: shape.Apply(nil, g.metadata.statement, true)}, nil
}

func (g *Gateway) smartConfiguration(context.Context) (*exchange.Answer, error) {
	document, err := g.parts.Admission.SMART.Document()
	return &exchange.Answer{Status: http.StatusOK, Header: http.Header{"Content-Type": {"application/json"}}, Body: document}, err
}

type object = map[string]any

// keep keeps the objects of a list that pass a test, and drops a list that ends up empty.
func keep(parent object, name string, test func(object) bool) {
	list, _ := parent[name].([]any)
	parent[name] = slices.DeleteFunc(list, func(item any) bool {
		o, ok := item.(object)
		return !ok || !test(o)
	})
	if len(parent[name].([]any)) == 0 {
		delete(parent, name)
	}
}

func text(o object, name string) string {
	s, _ := o[name].(string)
	return s
}

// narrow makes the server's statement true of the gateway.
func (g *Gateway) narrow(statement object) {
	for _, name := range []string{"text", "messaging", "contained"} {
		delete(statement, name)
	}
	statement["format"] = []string{fhir.MediaType, "json", "application/fhir+xml", "xml"}
	formats, _ := statement["patchFormat"].([]any)
	formats = slices.DeleteFunc(formats, func(format any) bool { return format == "application/xml-patch+xml" })
	if delete(statement, "patchFormat"); len(formats) > 0 {
		statement["patchFormat"] = formats
	}
	statement["implementation"] = object{
		"description": "A FHIR server behind consentgate, which releases only what patients' Consents allow.",
		"url":         g.parts.Server.Bases()[0], // it is rewritten like any other
	}
	keep(statement, "rest", func(rest object) bool {
		security, _ := rest["security"].(object)
		if security == nil {
			security = object{}
		}
		// The server's ways to sign in are the gateway's only if tokens are passed on.
		if !g.settings.ForwardToken {
			security = object{"description": "Send an OAuth 2.0 bearer token from an issuer that the gateway trusts."}
			g.parts.Admission.SMART.Describe(security)
		}
		security["cors"], rest["security"] = len(g.settings.CORSOrigins) > 0, security
		g.narrowPart(rest, "")
		keep(rest, "resource", func(resource object) bool {
			kind := text(resource, "type")
			g.narrowPart(resource, kind)
			return kind != "Subscription" && r4.IsType(kind)
		})
		return true
	})
}

// narrowPart takes out what the gateway refuses. Extensions go too: HAPI counts
// resources in one, and names its WebSocket in another.
func (g *Gateway) narrowPart(part object, resourceType string) {
	delete(part, "extension")
	keep(part, "operation", func(operation object) bool {
		name := "$" + strings.TrimPrefix(text(operation, "name"), "$")
		_, allowed := g.settings.Operations[name]
		return allowed || known(name, resourceType)
	})
	keep(part, "searchParam", func(param object) bool { return search.Allows(resourceType, text(param, "name")) })
}
