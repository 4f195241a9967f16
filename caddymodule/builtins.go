package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"golang.org/x/net/http/httpguts"

	"github.com/consentgate/consentgate/internal/gateway"
	"github.com/consentgate/consentgate/internal/transact"
	"github.com/consentgate/consentgate/internal/validation"
	"github.com/consentgate/consentgate/processor"
)

func init() {
	for _, module := range []caddy.Module{new(dateSort), new(everything), new(transactionToBatch), new(validateProfiles), new(publishEvents)} {
		caddy.RegisterModule(module)
	}
}

func processorInfo[T any, P interface {
	*T
	caddy.Module
}](name string) caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: caddy.ModuleID(processor.Namespace + "." + name), New: func() caddy.Module { return P(new(T)) }}
}

var errProcessorTwice = errors.New("it is given twice")

// limited is the settings of a processor that gathers entries.
type limited struct {
	// Limit is how many entries it gathers. Default: 5,000.
	Limit int `json:"limit,omitempty"`
}

func (l *limited) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return block(grammar{"limit": count(&l.Limit)})(d)
}

func (l *limited) set(limit *int) error {
	if *limit != 0 {
		return errProcessorTwice
	}
	if *limit = cmp.Or(l.Limit, 5000); l.Limit < 0 {
		return errors.New("limit must be more than zero")
	}
	return nil
}

type dateSort struct{ limited }

func (*dateSort) CaddyModule() caddy.ModuleInfo { return processorInfo[dateSort]("date_sort") }

func (m *dateSort) attach(_ caddy.Context, _ *handler, p *gateway.Parts) error {
	return m.set(&p.Processing.SortLimit)
}

type everything struct{ limited }

func (*everything) CaddyModule() caddy.ModuleInfo { return processorInfo[everything]("everything") }

func (m *everything) attach(_ caddy.Context, _ *handler, p *gateway.Parts) error {
	return m.set(&p.Processing.EverythingLimit)
}

type transactionToBatch struct{}

func (*transactionToBatch) CaddyModule() caddy.ModuleInfo {
	return processorInfo[transactionToBatch]("transaction_to_batch")
}

func (*transactionToBatch) attach(_ caddy.Context, _ *handler, p *gateway.Parts) error {
	if p.Processing.Transact != nil {
		return errProcessorTwice
	}
	p.Processing.Transact, p.Processing.RequestSteps = transact.Send, append(p.Processing.RequestSteps, transact.Namer{})
	return nil
}

type validateProfiles struct {
	// URL is the validator's. {type} in it stands for the resource's type.
	URL string `json:"url"`
	// Enforce is the file that lists the profiles of each type. Without it, resources are checked against R4.
	Enforce string `json:"enforce,omitempty"`
	// Headers go with each request to the validator.
	Headers map[string]string `json:"headers,omitempty"`
	// Timeout is how long the validator has for one resource. Default: 30s.
	Timeout caddy.Duration `json:"timeout,omitempty"`
}

func (*validateProfiles) CaddyModule() caddy.ModuleInfo {
	return processorInfo[validateProfiles]("validate_profiles")
}

func (m *validateProfiles) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.AllArgs(&m.URL) {
		return d.Err("validate_profiles takes the validator's URL")
	}
	return grammar{"enforce": word(&m.Enforce), "header": pair(&m.Headers), "timeout": duration(&m.Timeout)}.block(d)
}

func (m *validateProfiles) attach(_ caddy.Context, _ *handler, p *gateway.Parts) (err error) {
	v := &validation.Validator{Client: outboundClient(cmp.Or(time.Duration(max(m.Timeout, 0)), 30*time.Second))}
	// To the filling-in of secrets, {type} would be a variable that is not set.
	if v.URL, err = secret(strings.ReplaceAll(m.URL, "{type}", "\x00")); err != nil {
		return err
	}
	v.URL = strings.ReplaceAll(v.URL, "\x00", "{type}")
	if u, err := url.Parse(v.URL); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return errors.New("the validator's URL looks like http://host:8080/fhir/{type}/$validate")
	}
	if v.Header, err = secretHeaders(m.Headers); err != nil {
		return err
	}
	if m.Enforce != "" {
		if v.Profiles, err = validation.ReadEnforce(m.Enforce); err != nil {
			return fmt.Errorf("enforce: %w", err)
		}
	}
	p.Processing.RequestSteps = append(p.Processing.RequestSteps, v)
	return nil
}

// outboundClient follows no redirect, which would turn a POST into a GET or take its body elsewhere.
func outboundClient(timeout time.Duration) *http.Client {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConnsPerHost = 32
	return &http.Client{Transport: transport, Timeout: timeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

func secretHeaders(given map[string]string) (http.Header, error) {
	header := http.Header{}
	for name, setting := range given {
		value, err := secret(setting)
		if err == nil && (!httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value)) {
			err = errors.New("it takes a name without a colon, and a value on one line")
		}
		if err != nil {
			return nil, fmt.Errorf("header %s: %w", name, err)
		}
		header.Set(name, value)
	}
	return header, nil
}
