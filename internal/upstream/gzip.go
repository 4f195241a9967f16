package upstream

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"

	"github.com/consentgate/consentgate/internal/buffer"
	"github.com/consentgate/consentgate/internal/fhir"
)

// An answer that is held is asked for in gzip. Without it HAPI sends a page of 50
// entries in some 1,700 chunks, which costs both sides more than compressing does.
// A stream may be any content, so it is asked for as it is.
var acceptGzip, acceptPlain = []string{"gzip"}, []string{"identity"}

// Apache and Jetty mark the ETag of what they compress, and clients take an ETag for a version.
var unmark = strings.NewReplacer(`--gzip"`, `"`, `-gzip"`, `"`)

// decoded returns body as it was before its Content-Encoding, and makes the header agree.
func decoded(header http.Header, body io.Reader, unzip *gzip.Reader) (io.Reader, error) {
	switch strings.ToLower(strings.TrimSpace(header.Get("Content-Encoding"))) {
	case "", "identity":
		return body, nil
	case "gzip", "x-gzip":
		header.Del("Content-Length")
		header.Del("Content-Encoding")
		if tags := header["Etag"]; len(tags) == 1 && strings.HasSuffix(tags[0], `-gzip"`) {
			header["Etag"] = []string{unmark.Replace(tags[0])}
		}
		if unzip.Reset(body) != nil {
			return nil, damaged()
		}
		return unzip, nil
	}
	return nil, fhir.BadAnswer("its Content-Encoding is not gzip")
}

func damaged() error { return fhir.BadAnswer("its gzip is damaged or cut short") }

var unzippers = sync.Pool{New: func() any { return new(gzip.Reader) }}

// decode replaces the body with its decoded form.
func (w *recorder) decode() error {
	packed, unzip := w.take(), unzippers.Get().(*gzip.Reader)
	source := bytes.NewReader(packed)
	defer func() {
		source.Reset(nil)
		unzippers.Put(unzip)
		buffer.Put(packed)
	}()
	plain, err := decoded(w.sent, source, unzip)
	if err == nil && w.fill(plain) != nil {
		return cmp.Or(w.err, damaged())
	}
	return err
}
