package gateway_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample"
)

func zipped(text string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	fmt.Fprint(z, text)
	z.Close()
	return b.String()
}

func unzipped(t *testing.T, text string) string {
	z, err := gzip.NewReader(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	plain, err := io.ReadAll(z)
	if err != nil {
		t.Fatal(err)
	}
	return string(plain)
}

func TestCredentialsAndRolesAreChecked(t *testing.T) {
	s := newSite(t)
	nobody := &gatewaytest.Client{T: t, Origin: s.URL}
	equal(t, nobody.Get("Patient/in").Want(401).Header.Get("WWW-Authenticate"), "Bearer")
	nobody.Get("Patient/in", "Authorization", "Bearer x.y.z").Want(401)
	for _, role := range []string{"Writer", "OptOutPartner", "Other"} {
		s.As(role).Get("Patient/in").Refused(403, "role-missing")
	}
	for _, open := range []string{"/healthz", "/readyz", "metadata"} {
		nobody.Get(open).Want(200)
	}
	for _, path := range []string{"/", "/Patient/in", "/fhirx/Patient/in", "/FHIR/Patient/in", "//fhir/Patient/in", "/x/../healthz"} {
		s.reader.Get(path).Refused(404, "path-unknown")
	}
}

func TestAnIndexThatIsNotBuiltGives503ForPatientDataOnly(t *testing.T) {
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Idle = true })
	s.direct.Put(`{"resourceType":"Organization","id":"o"}`)
	for _, target := range []string{"/readyz", "Patient/in", "Observation"} {
		equal(t, s.reader.Get(target).Refused(503, "index-incomplete").Header.Get("Retry-After"), "2")
	}
	s.recorder.Do("POST", "Consent", consent("", "in", deny)).Want(503)
	s.reader.Get("Organization/o").Want(200)
	s.reader.Get("/healthz").Want(200)
}

func TestSideDoorsAreRefusedWithTheirReason(t *testing.T) {
	s := newSite(t)
	admin := s.As("Administrator")
	sent := s.sent(func() {
		admin.Do("POST", "Patient/in/$graphql", `{"query":"{name}"}`).Refused(403, "graphql")
		admin.Get("%24graphql?query=x").Refused(403, "graphql")
		admin.Do("POST", "Subscription", `{"resourceType":"Subscription"}`).Refused(403, "subscription")
		admin.Get("Patient", "Connection", "Upgrade", "Upgrade", "websocket").Refused(403, "upgrade")
		admin.Get("Patient", "Prefer", "handling=strict, Respond-Async").Refused(403, "async")
		admin.Do("POST", "Patient/_search", "", "X-HTTP-Method-Override", "DELETE").Refused(403, "method-override")
		admin.Do("TRACE", "Patient", "").Want(405)
		for _, path := range []string{"Patient//out", "Patient/in/../out", "Patient/%2e%2e/Patient/out", "Patient/out;x", "Patient/out%2F", "Patient/out%00", "Patient/%256fut"} {
			admin.Get(path).Refused(400, "path-invalid")
		}
		for _, path := range []string{"patient/out", "Patient%2Fout", "Patient;x/out", "tenant/Patient/out", "Patient/out/name"} {
			admin.Get(path).Refused(404, "type-unknown")
		}
	})
	equal(t, len(sent), 0)
	for _, path := range []string{"Patient/%6fut", "%50atient/out", "Patient/out/"} {
		admin.Get(path).Refused(403, "withheld")
	}
}

func TestOnlyKnownHeadersReachTheServer(t *testing.T) {
	s := newSite(t)
	sent := s.sent(func() {
		s.reader.Get("Observation", "X-Forwarded-Host", "evil", "Cookie", "a=b", "Range", "bytes=0-9", "X-Request-Id", "r1", "Prefer", "handling=lenient, wait=1")
	})
	equal(t, sent[0].Header, http.Header{
		"Accept": {"application/fhir+json"}, "Accept-Encoding": {"gzip"}, "User-Agent": {""}, "Prefer": {"handling=lenient"}, "X-Request-Id": {"r1"},
	})
}

func TestXMLGetsTheSameDecisionsInBothDirections(t *testing.T) {
	s := newSite(t)
	const xml = "application/fhir+xml"
	for _, res := range []*gatewaytest.Response{
		s.reader.Get("Observation?_format=xml"), s.reader.Get("Observation?_format=application/fhir+xml"),
		s.reader.Get("Observation", "Accept", "application/fhir+json;q=0.5, application/xml"),
	} {
		if res.Want(200).Lacks(secret); !strings.HasPrefix(res.Header.Get("Content-Type"), xml) || !strings.Contains(res.Body, `<id value="open"/>`) {
			t.Fatal(res.Body)
		}
	}
	if body := s.reader.Get("Patient/out", "Accept", xml).Want(403).Body; !strings.Contains(body, "<OperationOutcome") {
		t.Fatal(body)
	}
	s.reader.Get("Patient/in", "Accept", "text/turtle").Want(406)
	s.fill("in")
	if next := s.reader.Get("Observation?_format=xml&_count=1").Body; !strings.Contains(next, "_format=xml\"/></link><entry>") {
		t.Fatal("the next link loses the format: ", next)
	}

	moved := `<Observation xmlns="http://hl7.org/fhir"><id value="hidden"/><subject><reference value="Patient/in"/></subject></Observation>`
	s.writer.Do("PUT", "Observation/hidden", moved, "Content-Type", xml).Want(403)
	optOut := strings.ReplaceAll(s.recorder.Get("Consent/no?_format=xml").Body, "Patient/out", "Patient/in")
	if body := s.recorder.Do("POST", "Consent", optOut, "Content-Type", xml).Want(201).Body; !strings.Contains(body, "<Consent") {
		t.Fatal(body)
	}
	s.reader.Get("Observation/open").Want(403)
}

func TestGzipGetsTheSameDecisionsInBothDirections(t *testing.T) {
	s := newSite(t)
	long := `"note":[{"text":"` + strings.Repeat("a", 2000) + `"}]`
	s.canned("Observation", 200, zipped(bundle("searchset", `{"resource":`+observation("a", "in", long)+`}`, `{"resource":`+observation("b", "out")+`}`)), "Content-Encoding", "gzip")
	plain := s.reader.Get("Observation", "Accept-Encoding", "gzip;q=0").Want(200).Lacks(secret)
	equal(t, plain.Keys(), keys("Observation/a"))
	packed := s.reader.Get("Observation", "Accept-Encoding", "br, gzip")
	equal(t, keys(packed.Header.Get("Content-Encoding"), unzipped(t, packed.Body)), keys("gzip", plain.Body))

	s.writer.Do("PUT", "Observation/hidden", zipped(observation("hidden", "in")), "Content-Encoding", "gzip").Want(403)
	s.writer.Do("PUT", "Observation/open", zipped(observation("open", "in")), "Content-Encoding", "gzip").Want(200)
}

func TestBodiesAsPeopleSaveThemGiveTheSameResult(t *testing.T) {
	s := newSite(t)
	const clean = `{"resourceType":"Patient","id":"x","name":[{"family":"Müller"}]}`
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(clean)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	latin := strings.Replace(clean, "ü", "\xFC", 1)
	for body, contentType := range map[string]string{
		"\uFEFF" + clean: "application/json", "\r\n " + clean + "\r\n": "Application/FHIR+JSON; fhirVersion=4.0",
		string(wide): "application/fhir+json", latin: "application/fhir+json; charset=ISO-8859-1",
	} {
		equal(t, s.writer.Do("PUT", "Patient/x", body, "Content-Type", contentType).Want(200, 201).Get("name.0.family").Str, "Müller")
	}
	s.writer.Do("PUT", "Patient/x", latin).Refused(400, "body-invalid")
	s.writer.Do("PUT", "Patient/x", clean, "Content-Type", "text/plain").Refused(415, "content-type")
}

func TestRequestsPastALimitAreRefused(t *testing.T) {
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Settings.MaxRequestSize = 5000 })
	large := observation("", "in", `"a":"`+strings.Repeat("a", 5000)+`"`)
	s.writer.Do("POST", "Observation", large).Refused(413, "request-too-large")
	s.writer.Do("POST", "Observation", zipped(large), "Content-Encoding", "gzip").Refused(413, "request-too-large")
	deep := observation("", "in", `"a":`+strings.Repeat("[", 200)+strings.Repeat("]", 200))
	if text := s.writer.Do("POST", "Observation", deep).Want(400).Body; !strings.Contains(text, "deeper than 200") {
		t.Fatal(text)
	}
}

func TestCORSAnswersPreflightsForAllowedOriginsOnly(t *testing.T) {
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Settings.CORSOrigins = keys("https://app.test") })
	nobody := &gatewaytest.Client{T: t, Origin: s.URL}
	for origin, want := range map[string]string{"https://app.test": "https://app.test", "https://evil.test": ""} {
		preflight := nobody.Do("OPTIONS", "Patient/out", "", "Origin", origin, "Access-Control-Request-Method", "GET", "Access-Control-Request-Headers", "authorization")
		equal(t, preflight.Want(204).Header.Get("Access-Control-Allow-Origin"), want)
		equal(t, s.reader.Get("Patient/out", "Origin", origin).Want(403).Header.Get("Access-Control-Allow-Origin"), want)
	}
}

func TestMetadataListsOnlyWhatTheGatewayAllows(t *testing.T) {
	s := newSite(t)
	s.canned("metadata", 200, `{"resourceType":"CapabilityStatement","format":["ttl"],"implementation":{"url":"http://alias.internal/fhir"},"rest":[{
		"extension":[{"url":"websocket"}],"operation":[{"name":"graphql"},{"name":"export"}],"resource":[{"type":"Subscription"},
		{"type":"Patient","extension":[{"url":"resourceCount","valueDecimal":2}],"operation":[{"name":"expunge"},{"name":"everything"}],"searchParam":[{"name":"name"},{"name":"_query"}]}]}]}`)
	res := s.reader.Get("metadata").Want(200).Lacks("graphql", "Subscription", "websocket", "resourceCount", "expunge", "_query", "ttl", "alias.internal")
	equal(t, res.Get("[rest.0.operation.0.name,rest.0.resource.0.operation.0.name,rest.0.resource.0.searchParam.0.name,format.3,implementation.url]").Raw,
		`["export","everything","name","xml","`+s.URL+`/fhir"]`)
}

func TestSiteRulesRunForRequestsDecisionsAndResources(t *testing.T) {
	dir := t.TempDir()
	rules := `package consentgate.site
deny_request contains "no devices" if input.request.type == "Device"
deny contains "not this caller" if input.caller.subject == "barred"
withhold contains "drafts" if input.resource.status == "preliminary"`
	if err := os.WriteFile(filepath.Join(dir, "site.rego"), []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	s := newSite(t, func(o *gatewaytest.Options, _ *sample.Options) { o.Policy.Dir = dir })
	s.direct.Put(strings.Replace(observation("draft", "in"), "final", "preliminary", 1))
	equal(t, s.reader.All("Observation"), keys("Observation/open"))
	s.With(map[string]any{"sub": "barred", "roles": keys("Reader")}).Get("Observation/open").Want(403)
	s.reader.Get("Device").Refused(403, "site-deny-request")
	equal(t, s.reader.Do("POST", "", bundle("batch", entry("GET", "Device", ""))).Get("entry.0.response.status").Str, "403 Forbidden")
}
