package fhirxml

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/consentgate/consentgate/internal/textfile"
)

const (
	fhirNamespace   = "http://hl7.org/fhir"
	xhtmlNamespace  = "http://www.w3.org/1999/xhtml"
	xmlNamespace    = "http://www.w3.org/XML/1998/namespace"
	schemaNamespace = "http://www.w3.org/2001/XMLSchema-instance"

	whitespace = " \t\r\n"
)

var declaredEncoding = regexp.MustCompile(`^\s*<\?xml\s[^>]*?encoding\s*=\s*["']([^"']*)["']`)

// toUTF8 decodes a document. What its first bytes show wins over what it
// declares, because editors re-encode files and leave the declaration alone.
func toUTF8(doc []byte) ([]byte, error) {
	if text, shown := textfile.Unicode(doc); shown {
		return text, nil
	}
	match := declaredEncoding.FindSubmatch(doc[:min(len(doc), 1024)])
	if match == nil {
		return doc, nil
	}
	enc, err := htmlindex.Get(string(match[1]))
	if err != nil {
		return nil, fmt.Errorf("the declared encoding %q is not supported", clip(string(match[1])))
	}
	// A declaration that was just read as ASCII is not in UTF-16, whatever it says.
	if name, _ := htmlindex.Name(enc); strings.HasPrefix(name, "utf-") {
		return doc, nil
	}
	return enc.NewDecoder().Bytes(doc)
}

// tokens reads UTF-8 XML as start tags, end tags and text, and adds the rules
// of XML that encoding/xml leaves out.
type tokens struct {
	doc     []byte
	decoder *xml.Decoder
	// selfClosed is true when the last token was the end of a <tag/>.
	selfClosed bool
}

// newTokens reads doc, which may use the given entities besides XML's own.
func newTokens(doc []byte, entities map[string]string) *tokens {
	d := xml.NewDecoder(bytes.NewReader(doc))
	d.Entity = entities
	d.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	return &tokens{doc: doc, decoder: d}
}

func (t *tokens) next() (xml.Token, error) {
	for {
		from := t.decoder.InputOffset()
		token, err := t.decoder.Token()
		if err != nil {
			return nil, withoutData(err)
		}
		raw := t.doc[from:t.decoder.InputOffset()]
		switch v := token.(type) {
		case xml.Directive:
			return nil, errors.New("a DOCTYPE or other DTD declaration is not allowed")
		case xml.StartElement:
			if err := t.normalise(v.Attr, raw); err != nil {
				return nil, err
			}
			return token, nil
		case xml.EndElement, xml.CharData:
			t.selfClosed = len(raw) == 0
			return token, nil
		}
	}
}

// withoutData makes a syntax error fit for a log. encoding/xml quotes names at
// any length, and whatever follows a stray ampersand in a value.
func withoutData(err error) error {
	syntax, ok := errors.AsType[*xml.SyntaxError](err)
	if !ok {
		return err
	}
	message := clip(syntax.Msg)
	if strings.HasPrefix(message, "invalid character entity") {
		message = "invalid character entity: write & as &amp; and named HTML entities as numbers"
	}
	return &xml.SyntaxError{Msg: message, Line: syntax.Line}
}

var blanks = strings.NewReplacer("\r\n", " ", "\r", " ", "\n", " ", "\t", " ")

// normalise refuses repeated attributes, and turns literal line breaks and tabs
// in values into spaces (XML 1.0, 3.3.3). Escaped ones stay, and only the raw
// tag tells the two apart.
func (t *tokens) normalise(attrs []xml.Attr, tag []byte) error {
	if len(attrs) > 1 {
		seen := map[xml.Name]bool{}
		for _, a := range attrs {
			if seen[a.Name] {
				return fmt.Errorf("attribute %q appears twice", clip(a.Name.Local))
			}
			seen[a.Name] = true
		}
	}
	if !slices.ContainsFunc(attrs, func(a xml.Attr) bool { return strings.ContainsAny(a.Value, "\n\t") }) {
		return nil
	}
	d := xml.NewDecoder(strings.NewReader(blanks.Replace(string(tag))))
	d.Entity = t.decoder.Entity
	token, err := d.RawToken()
	if start, ok := token.(xml.StartElement); ok {
		for i, a := range start.Attr {
			attrs[i].Value = a.Value
		}
	}
	return err
}

// nextTag skips white space. It returns nil at an end tag, and io.EOF at the
// end of the document.
func (t *tokens) nextTag() (*xml.StartElement, error) {
	for {
		token, err := t.next()
		if err != nil {
			return nil, err
		}
		switch v := token.(type) {
		case xml.StartElement:
			return &v, nil
		case xml.EndElement:
			return nil, nil
		case xml.CharData:
			if len(bytes.Trim(v, whitespace)) > 0 {
				return nil, errors.New("text is not allowed here: FHIR XML has values in value attributes")
			}
		}
	}
}

// root returns the document's first start tag.
func (t *tokens) root() (*xml.StartElement, error) {
	start, err := t.nextTag()
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the document has no root element")
	}
	return start, err
}

// end checks that nothing follows the root element.
func (t *tokens) end() error {
	if _, err := t.nextTag(); !errors.Is(err, io.EOF) {
		return errors.New("there is content after the root element")
	}
	return nil
}

// clip bounds text from the input that an error quotes.
func clip(name string) string {
	const most = 100
	if len(name) <= most {
		return name
	}
	return strings.ToValidUTF8(name[:most], "") + "..."
}
