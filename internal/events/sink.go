package events

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/consentgate/consentgate/internal/redisurl"
	"github.com/consentgate/consentgate/internal/spool"
)

// Sink is where events go.
type Sink struct {
	// Name tells sinks apart, and holds no secret.
	Name    string
	batch   int
	deliver spool.Deliver
	close   func() error
}

func nameOf(kind, address string) string {
	digest := sha256.Sum256([]byte(address))
	return fmt.Sprintf("%s-%x", kind, digest[:8])
}

// Stream adds each event to a Redis Stream, in the field `event`. With a
// maxLength, the stream is trimmed to about that.
func Stream(address, stream string, maxLength int) (*Sink, error) {
	parsed, err := redisurl.Parse(address)
	if err != nil {
		return nil, err
	}
	client := parsed.Client()
	// A new password must not orphan the spool.
	place, _, _ := strings.Cut(address, "?")
	_, place, _ = strings.Cut(place, "://")
	place = place[strings.LastIndex(place, "@")+1:]
	return &Sink{Name: nameOf("redis", place+" "+stream), batch: 200, close: client.Close,
		deliver: func(ctx context.Context, records [][]byte) (spool.Undelivered, error) {
			_, err := client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
				for _, record := range records {
					pipe.XAdd(ctx, &redis.XAddArgs{Stream: stream, MaxLen: int64(maxLength), Approx: true, Values: []any{"event", record}})
				}
				return nil
			})
			return spool.Undelivered{}, err
		}}, nil
}

// Webhook posts each event by itself.
func Webhook(client *http.Client, address string, header http.Header) (*Sink, error) {
	if u, err := url.Parse(address); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, errors.New("a webhook's URL looks like https://host/path")
	}
	all := http.Header{"Content-Type": {"application/json"}}
	maps.Copy(all, header)
	return httpSink(client, nameOf("webhook", address), 1, func(ctx context.Context, records [][]byte) (spool.Undelivered, error) {
		switch status, err := post(ctx, client, address, all, records[0]); status {
		case http.StatusBadRequest, http.StatusUnprocessableEntity: // it would hold up the rest for ever
			return spool.Undelivered{Rejected: records}, nil
		default:
			return spool.Undelivered{}, err
		}
	}), nil
}

// EventHub posts batches to the REST address of an Azure Event Hub. hub may be
// empty if the connection string has an EntityPath.
func EventHub(client *http.Client, connection, hub string) (*Sink, error) {
	parts := map[string]string{}
	for part := range strings.SplitSeq(connection, ";") {
		name, value, _ := strings.Cut(part, "=")
		parts[strings.ToLower(strings.TrimSpace(name))] = strings.TrimSpace(value)
	}
	endpoint, err := url.Parse(parts["endpoint"])
	keyName, key, signature := parts["sharedaccesskeyname"], parts["sharedaccesskey"], parts["sharedaccesssignature"]
	switch path := parts["entitypath"]; {
	case err != nil || endpoint.Host == "" || signature == "" && (keyName == "" || key == ""):
		return nil, errors.New("a connection string looks like Endpoint=sb://NAMESPACE.servicebus.windows.net/;SharedAccessKeyName=NAME;SharedAccessKey=KEY")
	case hub == "" && path == "":
		return nil, errors.New("the connection string has no EntityPath, so give the hub's name with hub")
	case hub != "" && path != "" && hub != path:
		return nil, fmt.Errorf("the connection string is for the hub %q, not %q", path, hub)
	default:
		hub = cmp.Or(hub, path)
	}
	if endpoint.Scheme != "http" {
		endpoint.Scheme = "https"
	}
	resource := endpoint.Scheme + "://" + endpoint.Host + "/" + url.PathEscape(hub)
	return httpSink(client, nameOf("eventhub", resource), 100, func(ctx context.Context, records [][]byte) (spool.Undelivered, error) {
		messages := make([]struct{ Body string }, len(records))
		for i, record := range records {
			messages[i].Body = string(record)
		}
		body, _ := json.Marshal(messages) // strings always encode
		header := http.Header{
			"Content-Type":  {"application/vnd.microsoft.servicebus.json"},
			"Authorization": {cmp.Or(signature, sign(resource, keyName, key, time.Now().Add(time.Hour)))},
		}
		_, err := post(ctx, client, resource+"/messages?timeout=60&api-version=2014-01", header, body)
		return spool.Undelivered{}, err
	}), nil
}

// sign makes a shared access signature. The key is used as it is written, though it looks like base64.
func sign(resource, keyName, key string, expires time.Time) string {
	resource = url.QueryEscape(resource)
	mac := hmac.New(sha256.New, []byte(key))
	fmt.Fprintf(mac, "%s\n%d", resource, expires.Unix())
	return fmt.Sprintf("SharedAccessSignature sr=%s&sig=%s&se=%d&skn=%s",
		resource, url.QueryEscape(base64.StdEncoding.EncodeToString(mac.Sum(nil))), expires.Unix(), url.QueryEscape(keyName))
}

func httpSink(client *http.Client, name string, batch int, deliver spool.Deliver) *Sink {
	return &Sink{Name: name, batch: batch, deliver: deliver, close: func() error {
		client.CloseIdleConnections()
		return nil
	}}
}

// post fails unless the status is 2xx. Its errors leave out the URL, which may hold a key.
func post(ctx context.Context, client *http.Client, address string, header http.Header, body []byte) (int, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return 0, errors.New("its URL is not valid")
	}
	req.Header = header.Clone()
	res, err := client.Do(req)
	if err != nil {
		return 0, errors.Unwrap(err)
	}
	defer res.Body.Close()
	_, _ = io.CopyN(io.Discard, res.Body, 64<<10) // so that the connection is used again
	if res.StatusCode/100 != 2 {
		err = fmt.Errorf("it answered %d", res.StatusCode)
	}
	return res.StatusCode, err
}
