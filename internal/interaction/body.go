package interaction

import (
	"bytes"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhirxml"
	"github.com/consentgate/consentgate/internal/rewrite"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/textfile"
)

// JSONPatch is the media type of a JSON Patch.
const JSONPatch = "application/json-patch+json"

// Format is "json" or "xml" for a media type or a _format of FHIR's, or else "".
func Format(mediaType string) string {
	mediaType, _, _ = strings.Cut(mediaType, ";")
	// An unescaped plus in a query arrives as a space.
	switch strings.ReplaceAll(strings.ToLower(strings.TrimSpace(mediaType)), " ", "+") {
	case "json", fhir.MediaType, "application/json", "application/json+fhir", "text/json":
		return "json"
	case "xml", "application/fhir+xml", "application/xml", "application/xml+fhir", "text/xml":
		return "xml"
	}
	return ""
}

// MediaType is the request's Content-Type without its parameters.
func (r *Request) MediaType() string {
	mediaType, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(mediaType))
}

// Attach reads the request's body: a form, a JSON Patch, a Binary's content, or
// a resource in JSON or XML. public is the base URL that the client used.
func (r *Request) Attach(body []byte, maxDepth int, public string) error {
	mediaType := r.MediaType()
	switch {
	case r.Method == http.MethodGet || r.Method == http.MethodDelete:
		return nil
	case r.Kind == SearchType || r.Kind == SearchSystem:
		return r.attachForm(body, mediaType)
	case r.Kind == Operation && len(body) == 0:
		return nil
	case r.Type == "Binary" && (r.Kind == Create || r.Kind == Update):
		// Anything but a Binary resource is content, and keeps its bytes.
		if !strings.Contains(mediaType, "fhir") || r.attachResource(body, maxDepth, public) != nil || r.Resource.Type() != "Binary" {
			r.Body, r.Resource, r.Document = body, scan.Resource{}, nil
		}
		return nil
	case Format(mediaType) == "" && (r.Kind != Patch || mediaType != JSONPatch):
		return fhir.Refuse(http.StatusUnsupportedMediaType, "content-type",
			"The Content-Type must be application/fhir+json or application/fhir+xml, or for a PATCH %s.", JSONPatch)
	}
	return r.attachResource(body, maxDepth, public)
}

func (r *Request) attachForm(body []byte, mediaType string) error {
	if len(body) > 0 && mediaType != "application/x-www-form-urlencoded" {
		return fhir.Refuse(http.StatusUnsupportedMediaType, "content-type",
			"A search by POST takes a body of type application/x-www-form-urlencoded.")
	}
	body, err := UTF8(body, "")
	if err != nil {
		return err
	}
	form, err := fhir.ParseQuery(string(bytes.TrimSpace(body)))
	for name, values := range form {
		r.Query[name] = append(r.Query[name], values...)
	}
	return err
}

func (r *Request) attachResource(body []byte, maxDepth int, public string) (err error) {
	if Format(r.MediaType()) == "xml" {
		if body, err = fhirxml.ToJSON(body, maxDepth); err != nil {
			return fhir.Invalid("body-invalid", "The body is not FHIR XML: %v.", err).Typed("structure")
		}
	} else if body, err = UTF8(body, r.Header.Get("Content-Type")); err != nil {
		return err
	}
	doc, err := scan.Parse(body, maxDepth)
	if err != nil {
		return fhir.Invalid("body-invalid", "The body is not FHIR JSON: it has %v.", err).Typed("structure")
	}
	if rewritten := rewrite.Inbound(body, doc.Root(), public); len(rewritten) != len(body) {
		body = rewritten
		if doc, err = scan.Parse(body, maxDepth); err != nil {
			return err
		}
	}
	r.Body = body
	if r.Kind == Patch && doc.Root().JSON().IsArray() {
		return nil
	}
	if doc.Root().Type() == "" {
		return fhir.Invalid("body-invalid", "The body has no resourceType.").Typed("structure")
	}
	r.Resource, r.Document = doc.Root(), doc
	return nil
}

// UTF8 decodes text by its byte-order mark, or else by the charset of its Content-Type.
func UTF8(text []byte, contentType string) ([]byte, error) {
	charset := "utf-8"
	text, shown := textfile.Unicode(text)
	if _, params, err := mime.ParseMediaType(contentType); !shown && err == nil && params["charset"] != "" {
		charset = params["charset"]
	}
	encoding, err := htmlindex.Get(charset)
	if err != nil {
		return nil, fhir.Refuse(http.StatusUnsupportedMediaType, "content-type", "The charset %q is not known. Send UTF-8.", charset)
	}
	if encoding != unicode.UTF8 {
		text, err = encoding.NewDecoder().Bytes(text)
	}
	if err != nil || !utf8.Valid(text) {
		return nil, fhir.Invalid("body-invalid", "The body is not %s. Save it as UTF-8, or name its charset in Content-Type.", charset)
	}
	return text, nil
}

// Parameters are an operation's query, with the simple values of its Parameters body.
func (r *Request) Parameters() url.Values {
	all := url.Values{}
	for name, values := range r.Query {
		all[name] = values[:len(values):len(values)]
	}
	if !r.Resource.Exists() || r.Resource.Type() != "Parameters" {
		return all
	}
	for _, parameter := range r.Resource.JSON().Get("parameter").Array() {
		text := ""
		for name, value := range parameter.Map() {
			if strings.HasPrefix(name, "value") && value.IsObject() {
				text = value.Get("reference").Str
			} else if strings.HasPrefix(name, "value") {
				text = value.String()
			}
		}
		all.Add(parameter.Get("name").Str, text)
	}
	return all
}
