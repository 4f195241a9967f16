package explain

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/textfile"
)

const (
	auditKind   = "explain"
	maxQuestion = 256 << 10
)

// Observing is the note on an Explanation that the gateway does not enforce.
const Observing = "The gateway is in observe mode, so it withholds nothing by Consents. This is what it would do otherwise."

// posted is the body of POST /explain.
type posted struct {
	Question
	// CallerToken is the caller's own bearer token, in place of a description.
	CallerToken string `json:"caller_token,omitempty"`
}

// Route is POST /explain. With observing, each answer says that it is not enforced.
func Route(enforcer *enforce.Enforcer, callers *caller.Authenticator, observing bool) exchange.Route {
	return exchange.Route{
		Pattern: "POST /explain", Roles: []string{caller.ConsentRecorder}, Audit: auditKind, MaxBody: maxQuestion,
		Serve: func(ctx context.Context, call exchange.Call) (*exchange.Answer, error) {
			q, err := readQuestion(ctx, call.Body, callers)
			if err != nil {
				return nil, err
			}
			x, err := Ask(ctx, enforcer, call.Bases, q)
			if err != nil {
				return nil, err
			}
			if observing {
				x.Notes = append(x.Notes, Observing)
			}
			call.Access.Revision = x.Revision
			for _, p := range x.Patients {
				call.Audit(auditKind, call.Caller, p.Key, nil)
			}
			body, err := json.Marshal(x)
			return &exchange.Answer{Status: http.StatusOK, Header: http.Header{"Content-Type": {"application/json"}}, Body: body}, err
		},
	}
}

func readQuestion(ctx context.Context, body []byte, callers *caller.Authenticator) (q Question, err error) {
	var p posted
	if err := decode(textfile.Decode(body), &p); err != nil {
		return q, invalid("The body is not a question in JSON: %v.", err)
	}
	if p.CallerToken == "" {
		return p.Question, nil
	}
	if described, _ := json.Marshal(p.Caller); string(described) != "{}" {
		return q, invalid("Give either the caller's token or a description of the caller.")
	}
	if p.known, err = callers.Bearer(ctx, bareToken(p.CallerToken)); err != nil {
		if refusal := fhir.AsRefusal(err); refusal.Status < http.StatusInternalServerError {
			return q, invalid("The caller would be refused with %d: %s", refusal.Status, refusal.Message)
		}
	}
	return p.Question, err
}

func bareToken(text string) string { return strings.TrimPrefix(strings.TrimSpace(text), "Bearer ") }

// decode refuses a misspelt member, which would make it another question.
func decode(text []byte, into any) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	decoder.UseNumber()
	if err := decoder.Decode(into); err != nil {
		return err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("there is more after the object")
	}
	return nil
}
