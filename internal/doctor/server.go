package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/upstream"
)

// patience is how long one answer may take.
const patience = 20 * time.Second

const fixCredentials = "Check server_token or server_oauth, and the rights that the FHIR server gives them."

// examination is one look at a FHIR server.
type examination struct {
	*Report
	ctx       context.Context
	server    *upstream.Server
	statement gjson.Result
	// samples are the first page of each type that can be searched.
	samples map[string]gjson.Result
	// lost is the first query that got no answer. None is sent after it.
	lost error
}

// answer has status 0 if none came.
type answer struct {
	status int
	header http.Header
	body   gjson.Result
}

func (a answer) is(resourceType string) bool {
	return a.status == http.StatusOK && a.body.Get("resourceType").Str == resourceType
}

// unsupported is what the gateway takes for a search that the server does not have.
func (a answer) unsupported() bool { return slices.Contains([]int{400, 404, 405, 422, 501}, a.status) }

func resources(bundle gjson.Result, resourceType string) []gjson.Result {
	return bundle.Get(`entry.#(resource.resourceType=="` + resourceType + `")#.resource`).Array()
}

// get asks as the gateway's own queries do.
func (e *examination) get(target string) answer {
	for attempt := 1; e.lost == nil; attempt++ {
		ctx, cancel := context.WithTimeout(e.ctx, patience)
		res, err := e.server.Do(ctx, upstream.Request{URL: target, Header: http.Header{"Cache-Control": {"no-cache"}, "Prefer": {"handling=strict"}}})
		if cancel(); err != nil {
			e.lost = err
			break
		}
		if res.Status != http.StatusTooManyRequests {
			return answer{res.Status, res.Header, gjson.Parse(string(res.Body))}
		}
		if wait := upstream.RetryAfter(res.Header, time.Second); attempt < 4 && wait <= patience {
			time.Sleep(wait)
		} else {
			e.lost = fmt.Errorf("the server keeps answering %d, too many requests", res.Status)
		}
	}
	return answer{}
}

// Server checks a FHIR server. Stranger reaches the same server without any of
// the gateway's credentials. Bases are all that count as local.
func (r *Report) Server(ctx context.Context, server, stranger *upstream.Server, bases fhir.Bases) {
	e := &examination{Report: r, ctx: ctx, server: server, samples: map[string]gjson.Result{}}
	for _, step := range []func() bool{e.version, e.readRights, e.writeRights, e.searches, e.history, func() bool { return e.links(bases) }} {
		before := len(r.findings)
		goOn := step()
		if e.lost != nil {
			r.findings = r.findings[:before] // they would blame a feature for the silence
			e.unreachable()
			return
		}
		if !goOn {
			return
		}
	}
	r.openness(ctx, stranger)
}

func (e *examination) unreachable() {
	fix := "Check the base URL, the network and any TLS options, and that the server is up. Its other checks were left out."
	if fhir.AsRefusal(e.lost).Reason == "upstream-credentials" {
		fix = "Check the token URL, client_id, client_secret and scope of server_oauth."
	}
	e.Fail("server", fix, "No answer. %s", proxyTrace.ReplaceAllString(e.lost.Error(), ""))
}

// proxyTrace is how the proxy's errors begin: an id, a place in its source, a status.
var proxyTrace = regexp.MustCompile(`\{id=\w+\} .*?HTTP \d+: `)

func (e *examination) version() bool {
	var handshake atomic.Pointer[tls.ConnectionState]
	e.ctx = httptrace.WithClientTrace(e.ctx, &httptrace.ClientTrace{TLSHandshakeDone: func(state tls.ConnectionState, _ error) { handshake.Store(&state) }})
	a := e.get("metadata")
	if state := handshake.Load(); state != nil && len(state.PeerCertificates) > 0 {
		e.validity("The FHIR server's certificate", state.PeerCertificates[:1])
	}
	switch {
	case a.status == http.StatusUnauthorized || a.status == http.StatusForbidden:
		e.Fail("server", fixCredentials, "The server answers %d to a request for its CapabilityStatement.", a.status)
		return false
	case !a.is("CapabilityStatement"):
		e.Fail("server", "Give fhir_consent the server's base URL, the one that /metadata follows, such as http://hapi:8080/fhir.",
			"The answer at /metadata has status %d, and is no CapabilityStatement in JSON.", a.status)
		return false
	}
	e.statement = a.body
	software := cmp.Or(strings.TrimSpace(a.body.Get("software.name").Str+" "+a.body.Get("software.version").Str), "The server")
	version := a.body.Get("fhirVersion").Str
	if !strings.HasPrefix(version+".", "4.0.") {
		e.Fail("server", "Point the gateway at an R4 endpoint.", "%s speaks FHIR %q, and the gateway only R4 (4.0).", software, version)
		return false
	}
	e.OK("server", "%s speaks FHIR %s.", software, version)
	if date, err := http.ParseTime(a.header.Get("Date")); err == nil && time.Since(date).Abs() > 30*time.Second {
		e.Warn("server", "Set both clocks by NTP. Consents and tokens begin and end by this machine's.",
			"The server's clock is %s away from this machine's.", time.Since(date).Abs().Round(time.Second))
	}
	return true
}

// readTypes are what the gateway reads for itself. Where a server may lack the
// type, without says what that costs; "nothing" needs no finding.
var readTypes = []struct{ name, without string }{
	{"Patient", ""}, {"Consent", ""}, {"Practitioner", ""}, {"PractitionerRole", ""}, {"Organization", ""},
	{"Person", "the gateway cannot record which records are one person"},
	{"Group", "nothing"}, {"CareTeam", "nothing"}, {"DocumentReference", "nothing"},
}

func (e *examination) readRights() bool {
	var read, refused []string
	for _, t := range readTypes {
		a := e.get(t.name + "?_count=20")
		if some := resources(a.body, t.name); a.is("Bundle") && len(some) > 0 {
			if one := e.get(t.name + "/" + some[0].Get("id").Str); one.status == http.StatusUnauthorized || one.status == http.StatusForbidden {
				a = one
			}
		}
		switch {
		case a.is("Bundle"):
			e.samples[t.name], read = a.body, append(read, t.name)
		case !a.unsupported() || t.without == "":
			refused = append(refused, fmt.Sprintf("%s (%d)", t.name, a.status))
		case t.without != "nothing":
			e.Warn("rights", "Turn the type on at the server.", "The server has no %s, so %s.", t.name, t.without)
		}
	}
	if refused != nil {
		e.Fail("rights", fixCredentials, "The gateway cannot search or read %s.", strings.Join(refused, ", "))
	} else {
		e.OK("rights", "The gateway can search %s.", strings.Join(read, ", "))
	}
	return read != nil
}

// declared is what the CapabilityStatement says of a type.
func (e *examination) declared(resourceType string) gjson.Result {
	return e.statement.Get(`rest.#(mode=="server").resource.#(type=="` + resourceType + `")`)
}

func (e *examination) writeRights() bool {
	var missing []string
	for _, need := range [][2]string{{"Consent", "create"}, {"Consent", "update"}, {"Patient", "create"}, {"Person", "create"}, {"Person", "update"}} {
		if !e.declared(need[0]).Get(`interaction.#(code=="` + need[1] + `")`).Exists() {
			missing = append(missing, need[1]+" of "+need[0])
		}
	}
	if missing != nil {
		e.Warn("rights", "Allow these at the server, or opt-outs may fail. Then record one for a test patient.",
			"The CapabilityStatement does not offer %s. No write was tried.", strings.Join(missing, ", "))
	} else {
		e.OK("rights", "The CapabilityStatement offers the writes of Consent, Patient and Person that opt-outs need.\n"+
			"No write was tried, so it is not known whether these credentials may make them.")
	}
	return true
}

// links checks that the gateway can follow the server's links, and knows its names.
func (e *examination) links(bases fhir.Bases) bool {
	for _, t := range readTypes {
		if len(resources(e.samples[t.name], t.name)) < 2 {
			continue
		}
		page := e.get(t.name + "?_count=1").body
		if ref, ok := fhir.ParseReference(page.Get("entry.0.fullUrl").Str); ok && !bases.Local(ref.Base) {
			e.Warn("links", "Add `server_alias "+ref.Base+"`, or correct the server's own base URL.",
				"The server calls itself %s. References under that name do not count as local.", ref.Base)
		}
		next, err := e.server.Related(page, "next")
		if next == "" && err == nil && len(resources(page, t.name)) > 1 {
			continue // the server sets its own page size
		}
		if next == "" || len(resources(e.get(next).body, t.name)) == 0 {
			e.Fail("links", "The gateway sends a link's path to its own upstream. If the server's links have another path, name that base in server_alias.",
				"The second page of a search of %s cannot be reached, so the index would miss Consents.", t.name)
		} else {
			e.OK("links", "The gateway can follow the server's paging links.")
		}
		break
	}
	return true
}

func (r *Report) openness(ctx context.Context, stranger *upstream.Server) {
	e := &examination{ctx: ctx, server: stranger}
	for _, resourceType := range []string{"Patient", "Consent", "Observation"} {
		// No answer at all is how a server that wants a client certificate refuses.
		if a := e.get(resourceType + "?_count=1"); a.status >= http.StatusInternalServerError {
			r.Warn("bypass", "Try a search without credentials yourself.", "It is not known whether the server asks for credentials: it answers %d to a search without any.", a.status)
			return
		} else if a.is("Bundle") {
			r.Warn("bypass", "Have the server ask for credentials that only the gateway holds, or make sure that nothing else can reach it.",
				"The server also answers a search of %s without credentials. Whoever can reach it gets past every Consent.", resourceType)
			return
		}
	}
	r.OK("bypass", "The server answers no search without credentials.")
}
