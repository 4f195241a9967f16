// Package link keeps which Patient, Practitioner and RelatedPerson a user is.
// Each link is a Person on the FHIR server.
package link

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/upstream"
)

// A link's Person holds identifiers and no reference. So it is no patient's data,
// stays out of $everything, and never keeps its resource from being deleted.
const (
	// Format is the start of the record tag's code, which its version follows.
	Format = "user-link-"
	format = Format + "1"

	keySystem      = "urn:consentgate:link:key" // a digest of the next three, to search by
	issuerSystem   = "urn:consentgate:link:issuer"
	tenantSystem   = "urn:consentgate:link:tenant"
	nameSystem     = "urn:consentgate:link:name"
	resourceSystem = "urn:consentgate:link:resource"
)

// Types are those that a user can be linked to, one resource of each.
var Types = []string{"Patient", "Practitioner", "RelatedPerson"}

// Link says that a user is a resource.
type Link struct {
	User     caller.User
	Resource string    // Type/id
	Until    time.Time // zero if it never ends

	id, version string
	updated     time.Time
}

// Type is that of the linked resource.
func (l Link) Type() string {
	resourceType, _, _ := strings.Cut(l.Resource, "/")
	return resourceType
}

func key(u caller.User) string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%d:%s%d:%s%s", len(u.Issuer), u.Issuer, len(u.Tenant), u.Tenant, u.Name)))
}

// Actors are the resources that a user is linked to now.
func Actors(ctx context.Context, server *upstream.Server, u caller.User, now time.Time) (actors []string, err error) {
	links, err := Of(ctx, server, u)
	if errors.Is(err, upstream.ErrUnsupported) {
		return nil, nil // no link can have been made on such a server
	}
	for _, l := range slices.CompactFunc(links, func(a, b Link) bool { return a.Type() == b.Type() }) {
		if l.Until.IsZero() || now.Before(l.Until) {
			actors = append(actors, l.Resource)
		}
	}
	return actors, err
}

// Of lists a user's links, by type. Should a race have left two of one type, the
// newer comes first, and is the one that counts.
func Of(ctx context.Context, server *upstream.Server, u caller.User) ([]Link, error) {
	wanted := key(u)
	return find(ctx, server, keySystem+"|"+wanted, func(l Link) bool { return key(l.User) == wanted })
}

// To lists the links to a resource.
func To(ctx context.Context, server *upstream.Server, resource string) ([]Link, error) {
	return find(ctx, server, resourceSystem+"|"+resource, func(l Link) bool { return l.Resource == resource })
}

func find(ctx context.Context, server *upstream.Server, identifier string, wanted func(Link) bool) (links []Link, err error) {
	err = server.SearchAny(ctx, "Person", "identifier", []string{fhir.Token(identifier)}, func(r scan.Resource) error {
		person := gjson.Parse(strings.Clone(r.Raw()))
		// A Writer can copy the identifiers, but cannot give a Person the tag.
		if !strings.HasPrefix(fhir.RecordFormat(person), Format) || !slices.Contains(fhir.IdentifierKeys(person), identifier) {
			return nil
		}
		l, err := read(person)
		if err == nil && wanted(l) {
			links = append(links, l)
		}
		return err
	})
	slices.SortFunc(links, func(a, b Link) int {
		return cmp.Or(strings.Compare(a.Type(), b.Type()), b.updated.Compare(a.updated), strings.Compare(a.id, b.id))
	})
	return links, err
}

// read fails on what it does not understand, since a missing link could dodge a deny.
func read(person gjson.Result) (l Link, err error) {
	identifier := func(system string) gjson.Result { return person.Get(`identifier.#(system=="` + system + `")`) }
	value := func(system string) string { return identifier(system).Get("value").Str }
	l = Link{
		User:     caller.User{Issuer: value(issuerSystem), Tenant: value(tenantSystem), Name: value(nameSystem)},
		Resource: value(resourceSystem),
		id:       person.Get("id").Str, version: person.Get("meta.versionId").Str, updated: person.Get("meta.lastUpdated").Time(),
	}
	if end := identifier(resourceSystem).Get("period.end").Str; end != "" {
		l.Until, err = time.Parse(time.RFC3339, end)
	}
	_, id, _ := strings.Cut(l.Resource, "/")
	if err != nil || fhir.RecordFormat(person) != format || !slices.Contains(Types, l.Type()) || !fhir.ValidID(id) || !fhir.ValidID(l.id) {
		return l, fhir.BadAnswer("Person/%s is a user's link in a format that this gateway cannot read", l.id)
	}
	return l, nil
}

func (l Link) person() []byte {
	type object = map[string]any
	resource := object{"system": resourceSystem, "value": l.Resource}
	if !l.Until.IsZero() {
		resource["period"] = object{"end": l.Until.UTC().Format(time.RFC3339)}
	}
	identifiers := []object{
		{"system": keySystem, "value": key(l.User)}, resource,
		{"system": issuerSystem, "value": l.User.Issuer}, {"system": nameSystem, "value": l.User.Name},
	}
	if l.User.Tenant != "" {
		identifiers = append(identifiers, object{"system": tenantSystem, "value": l.User.Tenant})
	}
	body, _ := json.Marshal(struct { // strings always encode
		Type       string   `json:"resourceType"`
		ID         string   `json:"id,omitempty"`
		Meta       object   `json:"meta"`
		Identifier []object `json:"identifier"`
	}{"Person", l.id, object{"tag": []object{{"system": fhir.RecordSystem, "code": format}}}, identifiers})
	return body
}

// Save stores a link in place of the user's earlier ones of its type.
func Save(ctx context.Context, server *upstream.Server, header http.Header, l Link, earlier []Link) error {
	req := upstream.Request{Method: http.MethodPost, URL: "Person", Header: header.Clone()}
	if len(earlier) > 0 {
		if err := Remove(ctx, server, header, earlier[1:]); err != nil {
			return err
		}
		l.id = earlier[0].id
		if req.Method, req.URL = http.MethodPut, "Person/"+l.id; fhir.ValidID(earlier[0].version) {
			req.Header.Set("If-Match", `W/"`+earlier[0].version+`"`)
		}
	}
	req.Body = l.person()
	_, err := server.Save(ctx, req)
	if errors.Is(err, upstream.ErrConflict) {
		return fhir.Refuse(http.StatusConflict, "link-changed", "Someone else changed this link just now. Look at it, and try again.")
	}
	return err
}

// Remove deletes links. The one that counts goes last, so that no older one takes its place.
func Remove(ctx context.Context, server *upstream.Server, header http.Header, links []Link) error {
	for _, l := range slices.Backward(links) {
		res, err := server.Do(ctx, upstream.Request{Method: http.MethodDelete, URL: "Person/" + url.PathEscape(l.id), Header: header})
		if err != nil {
			return err
		}
		if !res.OK() && res.Status != http.StatusNotFound && res.Status != http.StatusGone {
			return fhir.Refuse(http.StatusBadGateway, "upstream-failed", "The FHIR server answered %d to the deletion of a link.", res.Status)
		}
	}
	return nil
}
