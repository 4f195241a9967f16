package tests

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
)

func TestABadAnswerGives502WithNoneOfItsBytes(t *testing.T) {
	const (
		secret   = "Secretname"
		resource = `{"resourceType":"Patient","id":"patient-2","name":[{"family":"` + secret + `"}]`
		whole    = resource + "}"
	)
	text := func(contentType, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType)
			_, _ = io.WriteString(w, body)
		}
	}
	raw := func(response string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_, _ = io.WriteString(conn, response)
				conn.Close()
			}
		}
	}
	const (
		json = "application/fhir+json"
		ok   = "HTTP/1.1 200 OK\r\nContent-Type: " + json + "\r\n"
	)
	large := resource + `,"gender":"` + strings.Repeat("x", 2<<20) + `"}`
	cases := map[string]struct {
		answer http.HandlerFunc
		cause  string
	}{
		"short of its length":    {raw(ok + "Content-Length: 9999\r\n\r\n" + whole), "cut short"},
		"without its last chunk": {raw(fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n", ok, len(whole), whole)), "cut short"},
		"ended by closing":       {raw(ok + "Connection: close\r\n\r\n" + resource), "not FHIR"},
		"malformed":              {text(json, resource+",}"), "not FHIR"},
		"too deep":               {text(json, resource+`,"x":`+strings.Repeat("[", 300)+strings.Repeat("]", 300)+"}"), "200"},
		"too large, as declared": {raw(fmt.Sprintf("%sContent-Length: %d\r\n\r\n%s", ok, len(large), large)), "max_response_size"},
		"too large, in chunks":   {text(json, large), "max_response_size"},
		"HTML":                   {text("text/html", "<p>"+secret+"</p>"), "not FHIR"},
		"JSON but not FHIR":      {text(json, `{"name":"`+secret+`"}`), "not a FHIR resource"},
		"damaged gzip":           {raw(ok + "Content-Encoding: gzip\r\nConnection: close\r\n\r\n" + whole), "gzip"},
		"an HTML error":          {raw("HTTP/1.1 500 Oops\r\nConnection: close\r\n\r\n<p>" + secret), "not FHIR"},
		"a redirect":             {raw("HTTP/1.1 302 Found\r\nLocation: /" + secret + "\r\nConnection: close\r\n\r\n"), "redirect"},
		"not HTTP":               {raw(whole + "\r\n\r\n"), "could not be reached"},
		"a broken header":        {raw(ok + whole[1:12] + secret + "\r\n\r\n"), "could not be reached"},
		"no answer":              {raw(""), "could not be reached"},
	}

	server := sampleServer(t)
	var answer atomic.Pointer[http.HandlerFunc]
	g := startGateway(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Request-Id") != "faulty" {
			server.ServeHTTP(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		(*answer.Load())(w, r)
	})), "max_response_size 1MiB", "server_token server-secret", patientStaleness)
	g.neverLogs(secret, "patient-2", "server-secret", "stacktrace")

	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			answer.Store(&c.answer)
			client := g.As("Reader")
			client.T = t
			for _, target := range []string{"Patient/patient-2", "Patient?family=" + secret} {
				res := client.Get(target, "X-Request-Id", "faulty").Want(http.StatusBadGateway).Lacks(secret)
				if res.Get("resourceType").Str != "OperationOutcome" || !strings.Contains(res.Body, c.cause) {
					t.Errorf("%s: the answer does not name the cause, %q: %s", target, c.cause, res.Body)
				}
			}
		})
	}
	t.Run("a write whose headers hold patient data", func(t *testing.T) {
		cutShort := cases["short of its length"].answer
		answer.Store(&cutShort)
		client := g.As("Reader", "Writer")
		client.T = t
		client.Do(http.MethodPost, "Organization", `{"resourceType":"Organization"}`, "X-Request-Id", "faulty",
			"X-Provenance", `{"resourceType":"Provenance","agent":[{"who":{"display":"`+secret+`"}}]}`).Want(http.StatusBadGateway).Lacks(secret)
	})
	g.As("Reader").Get("Patient/patient-2").Want(http.StatusOK)
}

func TestPathsOffTheRoutesGet404AndNeverReachTheServer(t *testing.T) {
	server := sampleServer(t)
	g := startGateway(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Request-Id") != "" {
			t.Errorf("the server was asked for %s", r.URL)
		}
		server.ServeHTTP(w, r)
	})))
	g.neverLogs("patient-1")
	for _, path := range []string{"/", "/Patient/patient-1", "/fhirx/Patient/patient-1", "/FHIR/Patient/patient-1", "//fhir/Patient/patient-1", "/x/../fhir/Patient/patient-1", "/config/", "/metrics"} {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			g.As("Administrator").Do(method, path, "", "X-Request-Id", "stray").Refused(http.StatusNotFound, "path-unknown")
		}
	}
}
