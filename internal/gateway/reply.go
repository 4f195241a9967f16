package gateway

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhirxml"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/rewrite"
)

// Smaller bodies gain nothing from gzip.
const minCompressed = 1024

// reply is the edge: it writes an Answer in the form that the client asked for.
type reply struct {
	w        http.ResponseWriter
	r        *http.Request
	rewriter *rewrite.Rewriter
	public   string
	fault    func(error) *exchange.Answer

	xml, pretty, unacceptable bool
	started                   bool
}

// preferred lists the values of an Accept header, the most wanted first, less those ruled out.
func preferred(lines []string) []string {
	var values []string
	weights := map[string]float64{}
	for item := range strings.SplitSeq(strings.ToLower(strings.Join(lines, ",")), ",") {
		value, params, _ := strings.Cut(item, ";")
		weight := 1.0
		if _, q, ok := strings.Cut(";"+strings.ReplaceAll(params, " ", ""), ";q="); ok {
			q, _, _ = strings.Cut(q, ";")
			weight, _ = strconv.ParseFloat(q, 64)
		}
		if value = strings.TrimSpace(value); value != "" && weight > 0 {
			values, weights[value] = append(values, value), weight
		}
	}
	slices.SortStableFunc(values, func(a, b string) int { return cmp.Compare(weights[b], weights[a]) })
	return values
}

func accepted(header http.Header) []string { return preferred(header["Accept"]) }

// negotiate goes by _format, then Accept, then the format of the request's body.
func (o *reply) negotiate(query url.Values) {
	o.pretty = query.Get("_pretty") == "true"
	format := interaction.Format(query.Get("_format"))
	if o.unacceptable = format == "" && query.Get("_format") != ""; format == "" && !o.unacceptable {
		wanted, anything := accepted(o.r.Header), false
		// HAPI's client lists XML first at the same weight, so the order is kept.
		for _, mediaType := range wanted {
			format = cmp.Or(format, interaction.Format(mediaType))
			anything = anything || strings.HasSuffix(mediaType, "/*")
		}
		o.unacceptable = format == "" && len(wanted) > 0 && !anything
		format = cmp.Or(format, interaction.Format(o.r.Header.Get("Content-Type")))
	}
	o.xml = format == "xml"
}

var (
	jsonType = []string{fhir.MediaType + "; charset=utf-8"}
	xmlType  = []string{"application/fhir+xml; charset=utf-8"}
	// no-store, since a stored answer would outlive an opt-out.
	noStore = []string{"private, no-store"}
	noSniff = []string{"nosniff"}
)

func (o *reply) send(answer *exchange.Answer) error {
	contentType := answer.Header["Content-Type"]
	if answer.Pieces != nil && !o.xml && !o.pretty {
		return (&streamer{reply: o, answer: streamed(answer), rewrite: true}).run()
	} else if answer.Pieces != nil {
		for piece := range answer.Pieces {
			answer.Body = append(answer.Body, piece...)
		}
	}
	if answer.Stream != nil {
		s := &streamer{reply: o, answer: answer, rewrite: strings.HasSuffix(answer.Header.Get("Content-Type"), "fhir+ndjson")}
		return s.run()
	}
	body := o.rewriter.Outbound(answer.Body, o.public)
	switch {
	case len(body) == 0 || contentType != nil:
	case o.xml:
		var err error
		if body, err = fhirxml.FromJSON(make([]byte, 0, len(body)*3/2), body); err != nil {
			return fhir.Refuse(http.StatusNotAcceptable, "format", "This resource is not R4's, and has no XML form. Ask for JSON.")
		}
		contentType = xmlType
	default:
		var indented bytes.Buffer
		if contentType = jsonType; o.pretty && json.Indent(&indented, body, "", "  ") == nil {
			body = append(indented.Bytes(), '\n')
		}
	}
	header := o.headers(answer, contentType)
	if len(body) >= minCompressed && o.takesGzip() {
		var packed bytes.Buffer
		z := compressor(&packed)
		_, _ = z.Write(body) // a Buffer takes everything
		_ = z.Close()
		compressors.Put(z)
		body, header["Content-Encoding"] = packed.Bytes(), []string{"gzip"}
	}
	if len(body) > 0 {
		header["Content-Length"] = []string{strconv.Itoa(len(body))}
	}
	o.w.WriteHeader(answer.Status)
	if len(body) > 0 && o.r.Method != http.MethodHead {
		_, _ = o.w.Write(body) // it fails only if the client has gone
	}
	return nil
}

func (o *reply) headers(answer *exchange.Answer, contentType []string) http.Header {
	o.started = true
	header := o.w.Header()
	for name, values := range answer.Header {
		header[name] = values
	}
	if contentType != nil {
		header["Content-Type"] = contentType
	}
	header["Cache-Control"], header["X-Content-Type-Options"] = noStore, noSniff
	header["Vary"] = append(header["Vary"], "Accept, Accept-Encoding, Authorization")
	if answer.Status == http.StatusUnauthorized && header["Www-Authenticate"] == nil {
		header["Www-Authenticate"] = []string{"Bearer"}
		if o.r.Header["Authorization"] != nil {
			header["Www-Authenticate"] = []string{`Bearer error="invalid_token"`}
		}
	}
	return header
}

func (o *reply) takesGzip() bool {
	lines := o.r.Header["Accept-Encoding"]
	return lines != nil && slices.Contains(preferred(lines), "gzip")
}

var compressors sync.Pool

func compressor(w io.Writer) *gzip.Writer {
	z, ok := compressors.Get().(*gzip.Writer)
	if !ok {
		z, _ = gzip.NewWriterLevel(w, gzip.BestSpeed) // the level is valid
	}
	z.Reset(w)
	return z
}
