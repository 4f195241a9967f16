package gateway

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/upstream"
)

// readBody reads and decompresses a request's body. The limit holds for both sizes.
func readBody(r *http.Request, limit int64) ([]byte, error) {
	tooLarge := func() error {
		return fhir.Refuse(http.StatusRequestEntityTooLarge, "request-too-large", "The body is larger than the limit of %d bytes.", limit)
	}
	if r.ContentLength > limit {
		return nil, tooLarge()
	}
	sent := &io.LimitedReader{R: r.Body, N: limit + 1}
	var plain io.Reader = sent
	switch encoding := strings.ToLower(strings.TrimSpace(strings.Join(r.Header["Content-Encoding"], ","))); encoding {
	case "", "identity":
	case "gzip", "x-gzip":
		unzipped, err := gzip.NewReader(sent)
		if err != nil {
			return nil, fhir.Invalid("body-invalid", "The body is not gzip, as its Content-Encoding says.")
		}
		plain = io.LimitReader(unzipped, limit+1)
	default:
		return nil, fhir.Refuse(http.StatusUnsupportedMediaType, "content-encoding", "The Content-Encoding %q is not supported; gzip is.", encoding)
	}
	var body bytes.Buffer
	n, err := body.ReadFrom(budgeted{plain, r})
	if n > limit || sent.N == 0 {
		return nil, tooLarge()
	}
	if refusal, busy := errors.AsType[*fhir.Refusal](err); busy {
		return nil, refusal
	}
	if err != nil {
		return nil, fhir.Invalid("body-invalid", "The body is damaged or cut short.")
	}
	return body.Bytes(), nil
}

// budgeted takes memory as the bytes come, so that announcing a large body holds none.
type budgeted struct {
	io.Reader
	of *http.Request
}

func (b budgeted) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if ctx := b.of.Context(); n > 0 {
		err = cmp.Or(upstream.TabOf(ctx).Hold(ctx, int64(n)), err)
	}
	return n, err
}
