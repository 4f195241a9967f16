// Package manage serves link, unlink and list, at the Azure FHIR Proxy's URLs.
package manage

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/link"
	"github.com/consentgate/consentgate/internal/upstream"
)

const maxName = 256

// Service lets Administrators link users to resources.
type Service struct {
	Callers *caller.Authenticator
	// Lifetime is how long a new link lasts. With zero, it lasts until it is unlinked.
	Lifetime time.Duration
}

// request is what a URL asks about.
type request struct {
	exchange.Call
	link.Link             // the user has no Name in a list of a resource's links
	existing  []link.Link // the user's, of this type
}

type command func(context.Context, *request) ([]link.Link, error)

// Routes are every form of the three commands.
func (s Service) Routes() (routes []exchange.Route) {
	for _, c := range []struct {
		name, audit string
		methods     []string
		run         command
	}{
		{"link", "link", []string{http.MethodGet, http.MethodPost}, s.link},
		{"unlink", "unlink", []string{http.MethodGet, http.MethodPost}, unlink},
		{"list", "link-list", []string{http.MethodGet}, list},
	} {
		for _, method := range c.methods {
			for _, path := range []string{"/manage/%/{type}/{id}", "/manage/%/{type}/{id}/{user}", "/api/manage/%/{type}/{id}", "/api/manage/%/{type}/{id}/{user}"} {
				changes := c.name != "list"
				routes = append(routes, exchange.Route{
					Pattern: method + " " + strings.Replace(path, "%", c.name, 1), Roles: []string{caller.Administrator},
					Audit: c.audit, Changes: changes, MaxBody: 1024,
					Serve: func(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
						return s.serve(ctx, call, c.run, c.audit, changes)
					},
				})
			}
		}
	}
	return routes
}

func (s Service) serve(ctx context.Context, call exchange.Call, run command, audit string, changes bool) (*exchange.Answer, error) {
	r, err := s.read(call)
	if err != nil {
		return nil, err
	}
	if changes {
		if err := r.mayChange(); err != nil {
			return nil, err
		}
		ctx = context.WithoutCancel(ctx) // a client that hangs up must not part a change from its event
		call.Audit(audit, call.Caller, "", nil)
	}
	if r.User.Name != "" {
		all, err := link.Of(ctx, call.Server, r.User)
		if err != nil {
			return nil, err
		}
		r.existing = slices.DeleteFunc(all, func(l link.Link) bool { return l.Type() != r.Type() })
	}
	links, err := run(ctx, r)
	if err != nil {
		return nil, err
	}
	return &exchange.Answer{Status: http.StatusOK, Body: parameters(links)}, nil
}

func (s Service) read(call exchange.Call) (*request, error) {
	query, err := fhir.ParseQuery(call.Request.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	// The Azure proxy took the type in any case.
	i := slices.IndexFunc(link.Types, func(name string) bool { return strings.EqualFold(name, call.Request.PathValue("type")) })
	id := call.Request.PathValue("id")
	if i < 0 || !fhir.ValidID(id) {
		return nil, fhir.Invalid("link-resource", "A user is linked to Patient/ID, Practitioner/ID or RelatedPerson/ID.")
	}
	names := query["name"]
	if name := call.Request.PathValue("user"); name != "" {
		names = append(names, name)
	}
	name := strings.TrimSpace(strings.Join(names, ""))
	if len(names) > 1 || len(names) == 1 && name == "" || len(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unprintable) {
		return nil, fhir.Invalid("link-user", "Give the user's name once, as printable text of at most %d bytes.", maxName)
	}
	r := &request{Call: call, Link: link.Link{Resource: link.Types[i] + "/" + id}}
	if name == "" {
		return r, nil
	}
	issuer, tenant := strings.TrimSpace(query.Get("issuer")), strings.TrimSpace(query.Get("tenant"))
	if own := call.Caller.User; issuer == "" {
		issuer, tenant = own.Issuer, cmp.Or(tenant, own.Tenant)
	}
	var ok bool
	if r.User, ok = s.Callers.User(issuer, tenant, name); !ok {
		return nil, fhir.Invalid("link-issuer", "Give the user's issuer as ?issuer=, and any tenant as ?tenant=. The gateway must trust that issuer.")
	}
	return r, nil
}

func unprintable(c rune) bool { return !unicode.IsPrint(c) }

// mayChange holds a GET that changes something to the care that a POST would get.
func (r *request) mayChange() error {
	switch site := r.Request.Header.Get("Sec-Fetch-Site"); {
	case r.User.Name == "":
		return fhir.Invalid("link-user", "Give the user's name after the id, or as ?name=.")
	case r.Request.Method == http.MethodHead:
		return fhir.Refuse(http.StatusMethodNotAllowed, "method-not-allowed", "This changes a link, so it takes GET or POST.")
	case (site == "cross-site" || site == "same-site") && (r.Request.Header["Authorization"] == nil || r.Request.Header.Get("Sec-Fetch-Mode") != "cors"):
		// A browser lends its certificate, or its session with a proxy, to any page that links here.
		return fhir.Forbidden("cross-site", "A page of another site cannot change a link.")
	}
	return nil
}

func (s Service) link(ctx context.Context, r *request) ([]link.Link, error) {
	if _, err := r.Server.Read(ctx, r.Resource); upstream.Absent(err) {
		return nil, exchange.Missing(r.Resource)
	} else if err != nil {
		return nil, err
	}
	if s.Lifetime > 0 {
		r.Until = time.Now().Add(s.Lifetime)
	}
	r.note(r.existing...)
	r.note(r.Link)
	return []link.Link{r.Link}, link.Save(ctx, r.Server, r.ownHeader(), r.Link, r.existing)
}

func unlink(ctx context.Context, r *request) ([]link.Link, error) {
	if len(r.existing) > 0 && r.existing[0].Resource != r.Resource {
		return nil, fhir.Refuse(http.StatusConflict, "link-other", "The user is linked to %s, not to %s.", r.existing[0].Resource, r.Resource)
	}
	r.note(r.existing...)
	return nil, link.Remove(ctx, r.Server, r.ownHeader(), r.existing)
}

func list(ctx context.Context, r *request) (links []link.Link, err error) {
	if links = r.existing[:min(len(r.existing), 1)]; r.User.Name == "" {
		links, err = link.To(ctx, r.Server, r.Resource)
	}
	r.note(links...)
	return links, err
}

// note puts links on record under their resources, and so under their patients.
func (r *request) note(links ...link.Link) {
	for _, l := range links {
		verdict := enforce.Verdict{Released: true}
		if l.Type() == "Patient" {
			verdict.Patients = []string{l.Resource}
		}
		r.Note(l.Resource, verdict)
	}
}

// ownHeader names the Administrator to the FHIR server, under the gateway's own credentials.
func (r *request) ownHeader() http.Header {
	header := r.Header.Clone()
	header.Del("Authorization")
	return header
}

func parameters(links []link.Link) []byte {
	type parameter struct {
		Name      string            `json:"name"`
		Text      string            `json:"valueString,omitempty"`
		Instant   string            `json:"valueInstant,omitempty"`
		Reference map[string]string `json:"valueReference,omitempty"`
		Part      []parameter       `json:"part,omitempty"`
	}
	var all []parameter
	for _, l := range links {
		parts := []parameter{
			{Name: "resource", Reference: map[string]string{"reference": l.Resource}}, {Name: "name", Text: l.User.Name}, {Name: "issuer", Text: l.User.Issuer},
		}
		if l.User.Tenant != "" {
			parts = append(parts, parameter{Name: "tenant", Text: l.User.Tenant})
		}
		if !l.Until.IsZero() {
			parts = append(parts, parameter{Name: "until", Instant: l.Until.UTC().Format(time.RFC3339)})
		}
		all = append(all, parameter{Name: "link", Part: parts})
	}
	body, _ := json.Marshal(struct { // strings always encode
		Type      string      `json:"resourceType"`
		Parameter []parameter `json:"parameter,omitempty"`
	}{"Parameters", all})
	return body
}
