package tests

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

// eventSink is a webhook at /hook, and an Event Hub called changes.
type eventSink struct {
	*httptest.Server
	down atomic.Bool
	mu   sync.Mutex
	got  map[string][]string // by path
}

const hubKey = "c2VjcmV0K2tleQ=="

func startEventSink(t *testing.T) *eventSink {
	s := &eventSink{got: map[string][]string{}}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		s.mu.Lock()
		defer s.mu.Unlock()
		switch {
		case s.down.Load():
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path == "/hook" && r.Header.Get("X-Key") == "sesame":
			s.got[r.URL.Path] = append(s.got[r.URL.Path], string(body))
		case r.Header.Get("Content-Type") == "application/vnd.microsoft.servicebus.json" && signedForHub(r):
			for _, message := range gjson.GetBytes(body, "#.Body").Array() {
				s.got[r.URL.Path] = append(s.got[r.URL.Path], message.Str)
			}
			w.WriteHeader(http.StatusCreated)
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	t.Cleanup(s.Close)
	return s
}

func signedForHub(r *http.Request) bool {
	token, _ := url.ParseQuery(strings.TrimPrefix(r.Header.Get("Authorization"), "SharedAccessSignature "))
	mac := hmac.New(sha256.New, []byte(hubKey))
	mac.Write([]byte(url.QueryEscape(token.Get("sr")) + "\n" + token.Get("se")))
	expires, _ := strconv.ParseInt(token.Get("se"), 10, 64)
	return token.Get("sig") == base64.StdEncoding.EncodeToString(mac.Sum(nil)) && token.Get("skn") == "send" &&
		token.Get("sr") == "http://"+r.Host+"/changes" && expires > time.Now().Unix()
}

func (s *eventSink) at(path string) func() []string {
	return func() []string {
		s.mu.Lock()
		defer s.mu.Unlock()
		return slices.Clone(s.got[path])
	}
}

// awaitEvents waits for the event of a resource, and returns all so far as "Action Type/id version".
func awaitEvents(t *testing.T, last string, messages func() []string) (events []string) {
	t.Helper()
	gatewaytest.Eventually(t, "an event of "+last, func() bool { return strings.Contains(strings.Join(messages(), ""), last) })
	for _, message := range messages() {
		m := gjson.Parse(message)
		_, err := time.Parse(time.RFC3339, m.Get("lastupdated").Str)
		if m.Get("@keys").Raw != `["action","resourcetype","id","version","lastupdated","source"]` || err != nil {
			t.Errorf("got %s", message)
		}
		event := fmt.Sprintf("%s %s/%s", m.Get("action").Str, m.Get("resourcetype").Str, m.Get("id").Str)
		if m.Get("action").Str != "Deleted" {
			event += " " + m.Get("version").Str
		}
		events = append(events, event)
	}
	return events
}

func TestPublishEventsTellsEachSinkOfEachChange(t *testing.T) {
	t.Parallel()
	sink, stream := startEventSink(t), testrig.StartRedis(t)
	g := startGateway(t, serve(t, sampleServer(t)),
		"processor publish_events {\nwebhook "+sink.URL+"/hook\nheader X-Key sesame\n}",
		"processor publish_events {\nevent_hub Endpoint="+sink.URL+"/;SharedAccessKeyName=send;SharedAccessKey="+hubKey+"\nhub changes\n}",
		"processor publish_events {\nredis "+stream.URL+"\n}")
	g.neverLogs(hubKey, "sesame")
	c := g.As("Reader", "Writer")
	place := func(id string) string {
		return fmt.Sprintf(`{"resourceType":"Location","id":%q,"name":"Private","identifier":[{"system":"urn:s","value":%[1]q}]}`, id)
	}

	made := c.Do("POST", "Location", place("made")).Want(http.StatusCreated).Get("id").Str
	c.Do("PUT", "Location/a", place("a"), "Prefer", "return=minimal").Want(http.StatusCreated)
	c.Do("PATCH", "Location/a", `[{"op":"add","path":"/status","value":"active"}]`, "Content-Type", "application/json-patch+json").Want(http.StatusOK)
	// These change nothing.
	c.Do("POST", "Location/_search", "name=x", "Content-Type", "application/x-www-form-urlencoded").Want(http.StatusOK)
	c.Do("POST", "Location", place("a"), "If-None-Exist", "identifier=urn:s|a").Want(http.StatusOK)
	c.Do("PUT", "Location/a", place("a"), "If-Match", `W/"9"`).Want(http.StatusPreconditionFailed)
	c.Do("DELETE", "Location/never", "")

	c.Do("POST", "", bundleOf("batch", entryOf("", "PUT", "Location/b", place("b")), entryOf("", "GET", "Location/a", ""),
		entryOf("", "PUT", "Location/a", place("a"), `"ifMatch":"W/\"9\""`), entryOf("", "DELETE", "Location/"+made, ""))).Want(http.StatusOK)
	c.Do("DELETE", "Location?identifier=urn:s|b", "").Want(http.StatusOK, http.StatusNoContent)
	g.optOut("100001").Want(http.StatusOK, http.StatusCreated)
	consent := g.As("Administrator").All("Consent")[0]
	c.Do("PUT", "Location/last", place("last")).Want(http.StatusCreated)

	want := []string{
		"Created Location/" + made + " 1", "Created Location/a 1", "Updated Location/a 2", "Created Location/b 1",
		"Deleted Location/" + made, "Deleted Location/b", "Created " + consent + " 1", "Created Location/last 1",
	}
	client := redis.NewClient(&redis.Options{Addr: stream.Addr})
	defer client.Close()
	for name, messages := range map[string]func() []string{
		"webhook": sink.at("/hook"), "Event Hub": sink.at("/changes/messages"),
		"Redis": func() (messages []string) {
			for _, m := range client.XRange(t.Context(), "consentgate:events", "-", "+").Val() {
				messages = append(messages, m.Values["event"].(string))
			}
			return messages
		},
	} {
		got := slices.DeleteFunc(awaitEvents(t, `"last"`, messages), func(event string) bool { return strings.Contains(event, " Person/") })
		if !slices.Equal(got, want) {
			t.Errorf("%s got %q, want %q", name, got, want)
		}
	}
}

func TestEventsWaitThroughAnOutageAReloadAndACrash(t *testing.T) {
	t.Parallel()
	sink, base, g := startEventSink(t), serve(t, sampleServer(t)), newGateway(t)
	sink.down.Store(true)
	setting := "processor publish_events {\nwebhook " + sink.URL + "/hook?code=hush\nheader X-Key sesame\nmax_backlog 2\n}"
	config := g.caddyfile(base, setting)
	g.neverLogs("hush")
	g.start(config)
	put := func(id string) *gatewaytest.Response {
		return g.As("Writer").Do("PUT", "Location/"+id, `{"resourceType":"Location","id":"`+id+`"}`)
	}
	awaitBacklog := func(n string) {
		gatewaytest.Eventually(t, "a backlog of "+n, func() bool {
			for line := range strings.Lines(g.metrics()) {
				if strings.HasPrefix(line, "consentgate_events_backlog{") {
					return strings.HasSuffix(line, "} "+n+"\n")
				}
			}
			return false
		})
	}

	put("a").Want(http.StatusCreated)
	g.reload(g.caddyfile(base, setting, "conceal"))
	put("b").Want(http.StatusCreated)
	g.Kill()
	g.start(config)
	awaitBacklog("2")
	put("refused").Refused(http.StatusServiceUnavailable, "events-backlog")
	g.As("ConsentRecorder").Do("PUT", "Consent/last", denial("last", "Patient/patient-1", "active")).Want(http.StatusCreated)

	sink.down.Store(false)
	got := slices.DeleteFunc(awaitEvents(t, `"last"`, sink.at("/hook")), func(event string) bool { return strings.Contains(event, " Person/") })
	if !slices.Equal(got, []string{"Created Location/a 1", "Created Location/b 1", "Created Consent/last 1"}) {
		t.Errorf("got %q", got)
	}
	awaitBacklog("0")
	put("c").Want(http.StatusCreated)
}
