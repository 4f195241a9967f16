package manage_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/actors"
	"github.com/consentgate/consentgate/internal/audit"
	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/manage"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/issuer"
)

const (
	home     = "https://home.test"
	abroad   = "https://abroad.test"
	audience = "https://gateway.test/fhir"
)

type object = map[string]any

// site trusts two issuers. Ann is Practitioner/doc's patient, and denies her data to Practitioner/ex.
type site struct {
	*gatewaytest.Gateway
	t             *testing.T
	signer        *issuer.Issuer
	direct, admin *gatewaytest.Client

	mu     sync.Mutex
	events []string
}

func (s *site) Record(_ context.Context, a *audit.Access) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	event := fmt.Sprint(a.Kind, " ", a.Status)
	for _, p := range a.Patients {
		event += strings.TrimRight(" "+p.Key, " ")
	}
	s.events = append(s.events, event)
	return nil
}

func start(t *testing.T, filter bool, lifetime time.Duration) *site {
	signer, err := issuer.New(home)
	if err != nil {
		t.Fatal(err)
	}
	keys := filepath.Join(t.TempDir(), "jwks.json")
	if err := os.WriteFile(keys, signer.JWKS(), 0o600); err != nil {
		t.Fatal(err)
	}
	callers, err := caller.NewAuthenticator(caller.Options{Issuers: []caller.Issuer{
		{URL: home, Audiences: []string{audience}, JWKSFile: keys, NameClaims: []string{"upn"}, IdentifierSystem: "urn:staff"},
		{URL: abroad, Audiences: []string{audience}, JWKSFile: keys, NameClaims: []string{"upn"}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	server := sample.New(sample.Options{})
	s := &site{t: t, signer: signer, direct: gatewaytest.Direct(t, server)}
	s.direct.Put(`{"resourceType":"Practitioner","id":"doc"}`, `{"resourceType":"Practitioner","id":"ex"}`, `{"resourceType":"Patient","id":"bob"}`,
		`{"resourceType":"Patient","id":"ann","generalPractitioner":[{"reference":"Practitioner/doc"}]}`,
		`{"resourceType":"Consent","id":"c","status":"active","scope":{"coding":[{"code":"patient-privacy"}]},"patient":{"reference":"Patient/ann"},
			"provision":{"type":"deny","actor":[{"role":{"text":"x"},"reference":{"reference":"Practitioner/ex"}}]}}`)
	s.Gateway = gatewaytest.Start(t, gatewaytest.Options{
		Handler: server, Trail: s, Settings: gateway.Settings{AuditBeforeWrites: true},
		Adjust: func(p *gateway.Parts) {
			p.Callers, p.Enforcer.ParticipantFilter, p.Enforcer.Actors = callers, filter, actors.New(p.Server, 0)
		},
		Routes: func(gateway.Parts) []exchange.Route {
			return manage.Service{Callers: callers, Lifetime: lifetime}.Routes()
		},
	})
	s.admin = s.user(home, "t1", "root", "Administrator")
	return s
}

func (s *site) user(iss, tenant, name string, roles ...string) *gatewaytest.Client {
	claims := object{"iss": iss, "aud": audience, "sub": "pairwise", "tid": tenant, "upn": name, "roles": append(roles, "Reader")}
	return &gatewaytest.Client{T: s.t, Origin: s.URL, Token: s.signer.Token(claims)}
}

func equal(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

const linked = "parameter.#.part.0.valueReference.reference"

func TestALinkMakesAUserAResourceUntilItIsUnlinked(t *testing.T) {
	s := start(t, true, 0)
	ann := s.user(home, "t1", "ann+1@example.org", "Patient")
	for _, url := range []string{"/manage/%s/Patient/ann/Ann+1@example.org", "/api/manage/%s/patient/ann?name=+ann%%2B1@example.org"} {
		ann.Get("Patient/ann").Want(403)
		s.admin.Get(fmt.Sprintf(url, "link")).Want(200)
		ann.Get("Patient/ann").Want(200)
		equal(t, s.admin.Get(fmt.Sprintf(url, "list")).Get(linked).Raw, `["Patient/ann"]`)
		s.admin.Get(fmt.Sprintf(url, "unlink")).Want(200)
		ann.Get("Patient/ann").Want(403)
		equal(t, s.admin.Get(fmt.Sprintf(url, "list")).Body, `{"resourceType":"Parameters"}`)
	}
}

func TestAUserHasOneLinkOfEachType(t *testing.T) {
	s := start(t, true, 0)
	for _, resource := range []string{"Patient/ann", "Practitioner/doc", "Patient/bob"} {
		s.admin.Do("POST", "/manage/link/"+resource+"/u", "").Want(200)
	}
	equal(t, fmt.Sprint(s.user(home, "t1", "u", "Patient").All("Patient")), "[Patient/bob]")
	equal(t, fmt.Sprint(s.user(home, "t1", "u", "Practitioner").All("Patient")), "[Patient/ann]")
	equal(t, fmt.Sprint(len(s.direct.All("Person"))), "2")
	equal(t, s.admin.Get("/manage/list/Patient/bob").Get("parameter.#.part.1.valueString").Raw, `["u"]`)
	s.admin.Get("/manage/unlink/Patient/ann/u").Refused(409, "link-other")
}

func TestUsersOfOtherIssuersAndTenantsNeverShareALink(t *testing.T) {
	s := start(t, true, 0)
	s.admin.Get("/manage/link/Patient/ann/u").Want(200)
	s.admin.Get("/manage/link/Patient/bob/u?tenant=t1&issuer=" + abroad).Want(200)
	for _, c := range [][3]string{{home, "t1", "[Patient/ann]"}, {home, "t2", "[]"}, {home, "", "[]"}, {abroad, "t1", "[Patient/bob]"}} {
		equal(t, fmt.Sprint(s.user(c[0], c[1], "u", "Patient").All("Patient")), c[2])
	}
}

func TestADenyCatchesAUserByLinkOrByIdentifier(t *testing.T) {
	s := start(t, false, 0)
	s.admin.Get("/manage/link/Practitioner/ex/linked").Want(200)
	s.admin.Put(`{"resourceType":"Practitioner","id":"ex","identifier":[{"system":"urn:staff/t1","value":"known"}]}`)
	s.user(home, "t1", "linked").Get("Patient/ann").Want(403)
	s.user(home, "t1", "known").Get("Patient/ann").Want(403)
	s.user(home, "t2", "known").Get("Patient/ann").Want(200)

	s.user(home, "t1", "known", "Writer").Do("PUT", "Practitioner/ex", `{"resourceType":"Practitioner","id":"ex"}`).Refused(403, "role-missing")
	s.user(home, "t1", "new", "Writer").Do("PUT", "Practitioner/doc",
		`{"resourceType":"Practitioner","id":"doc","identifier":[{"system":"urn:staff/t1","value":"new"}]}`).Refused(403, "role-missing")
	s.user(home, "t1", "new", "Writer").Put(`{"resourceType":"Practitioner","id":"doc","active":true}`)
}

func TestOnlyAnAdministratorCanMakeOrChangeALink(t *testing.T) {
	s := start(t, true, 0)
	s.admin.Get("/manage/link/Patient/bob/u").Want(200)
	stored := s.direct.Get("Person").Get("entry.0.resource")
	key, forged := "Person/"+stored.Get("id").Str, strings.Replace(stored.Raw, "Patient/bob", "Patient/ann", 1)
	for _, roles := range [][]string{{"Writer", "Patient"}, {"Writer", "ConsentRecorder"}} {
		u := s.user(home, "t1", "u", roles...)
		u.Get("/manage/link/Patient/ann/u").Refused(403, "role-missing")
		u.Do("POST", "Person", forged).Refused(403, "role-missing")
		const tag, patch = `{"system":"urn:consentgate:record","code":"user-link-1"}`, "application/json-patch+json"
		const labels = `{"resourceType":"Parameters","parameter":[{"name":"meta","valueMeta":{"tag":[` + tag + `]}}]}`
		const plain, move = `{"resourceType":"Person","id":"plain"}`, `[{"op":"replace","path":"/identifier/1/value","value":"Patient/ann"}]`
		byName, blank := "Person?identifier=urn:consentgate:link:name|u", fmt.Sprintf(`{"resourceType":"Person","id":%q}`, stored.Get("id").Str)
		entry := func(method, url, resource string) string {
			return fmt.Sprintf(`{"resourceType":"Bundle","type":"transaction","entry":[{"resource":%s,"request":{"method":%q,"url":%q}}]}`, resource, method, url)
		}
		u.Put(plain)
		for _, r := range [][]string{
			{"DELETE", key, ""}, {"DELETE", byName, ""}, {"PUT", key, blank}, {"PUT", byName, `{"resourceType":"Person"}`}, {"PUT", "Person?name=nobody", blank},
			{"PATCH", key, move, "Content-Type", patch}, {"PATCH", byName, move, "Content-Type", patch},
			{"PATCH", "Person/plain", `[{"op":"add","path":"/meta/tag","value":[` + tag + `]}]`, "Content-Type", patch},
			{"POST", "Person/plain/$meta-add", labels}, {"POST", key + "/$meta-delete", labels},
			{"POST", "", entry("POST", "Person", forged)}, {"POST", "", entry("PUT", key, blank)}, {"POST", "", entry("POST", "Person/plain/$meta-add", labels)},
			{"POST", "", entry("PATCH", key, `{"resourceType":"Binary","contentType":"`+patch+`","data":"`+base64.StdEncoding.EncodeToString([]byte(move))+`"}`)},
			{"POST", "Person", `<Person xmlns="http://hl7.org/fhir"><meta><tag><system value="urn:consentgate:record"/><code value="&#117;ser-link-1"/></tag></meta></Person>`,
				"Content-Type", "application/fhir+xml"},
			{"POST", "Person", strings.Replace(forged, "user-link", `\u0075ser-link`, 1)},
			{"POST", "Person", strings.Replace(forged, "user-link", `\u0001user-link`, 1)},
			{"POST", "Person", strings.NewReplacer("user-link", "User-Link", ":record", ":Record").Replace(forged)},
		} {
			if res := u.Do(r[0], r[1], r[2], r[3:]...); res.Status != 403 {
				t.Errorf("%v, %v: got %d %s", roles, r, res.Status, res.Body)
			}
		}
	}
	u := s.user(home, "t1", "u", "Writer", "Patient")
	u.Do("POST", "Person", strings.NewReplacer("urn:consentgate:record", "urn:other", "user-link-1", "x").Replace(forged)).Want(201)
	equal(t, fmt.Sprint(u.All("Patient"), u.All("Person")), "[Patient/bob] []")
}

func TestALinkThatHasEndedOrCannotBeReadGivesNothing(t *testing.T) {
	s := start(t, true, time.Hour)
	until := s.admin.Get("/manage/link/Patient/ann/u").Want(200).Get(`parameter.0.part.#(name=="until").valueInstant`).Str
	u, stored := s.user(home, "t1", "u", "Patient"), s.direct.Get("Person").Get("entry.0.resource").Raw
	u.Get("Patient/ann").Want(200)
	s.direct.Put(strings.Replace(stored, until, "2001-01-01T00:00:00Z", 1))
	u.Get("Patient/ann").Want(403)
	s.direct.Put(strings.Replace(stored, "user-link-1", "user-link-2", 1))
	u.Get("Patient/ann").Want(502)
}

func TestABadRequestChangesNoLink(t *testing.T) {
	s := start(t, false, 0)
	for target, reason := range map[string]string{
		"Organization/o/u": "link-resource", "Patient/a%20b/u": "link-resource", "Patient/ann": "link-user", "Patient/ann/u?name=v": "link-user",
		"Patient/ann/u%0Av": "link-user", "Patient/ann/" + strings.Repeat("u", 257): "link-user", "Patient/ann/u?issuer=https://else.test": "link-issuer",
	} {
		s.admin.Get("/manage/link/"+target).Refused(400, reason)
	}
	s.admin.Get("/manage/link/Patient/nobody/u").Refused(404, "not-found")
	s.admin.Do("HEAD", "/manage/link/Patient/ann/u", "").Want(405)
	s.admin.Get("/manage/link/Patient/ann/u", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Mode", "navigate").Refused(403, "cross-site")
	s.admin.Token = s.signer.Token(object{"aud": audience, "sub": "root", "roles": "Administrator", "scope": "patient/*.*"})
	s.admin.Get("/manage/link/Patient/ann/u").Refused(403, "token-limit")
	equal(t, fmt.Sprint(s.direct.All("Person")), "[]")
}

func TestALinkIsAuditedAsAChangeThoughItIsAGET(t *testing.T) {
	s := start(t, false, 0)
	for _, command := range []string{"link", "list", "unlink"} {
		s.admin.Get("/manage/" + command + "/Patient/ann/u").Want(200)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	equal(t, strings.Join(s.events, ", "), "begun 202, link 200 Patient/ann, link-list 200 Patient/ann, begun 202, unlink 200 Patient/ann")
}
