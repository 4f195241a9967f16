// Package demo shows the gateway at work, with a sample FHIR server and a token
// issuer, all on loopback.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/consentgate/consentgate/internal/caller"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/issuer"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
)

// Options describe one run.
type Options struct {
	// Load are files or folders of Bundles or NDJSON to add to the generated patients.
	Load []string
	// PolicyDir is the folder of site policies that Start gives the gateway, if there is one.
	PolicyDir string
	// Program is the command that runs this binary.
	Program string
	// Serve is how long to keep serving after the story.
	Serve time.Duration
	Out   io.Writer
	// Start starts the gateway. Its caller stops it after Run.
	Start func(Gateway) error
}

// Gateway is what the gateway needs to be told.
type Gateway struct {
	Listen   string // host and port
	Server   string // the FHIR server's base URL
	Issuer   string
	Audience string
}

// storyPatients are the first of the generated ones, and have no Consents.
const storyPatients = 4

type demo struct {
	out             io.Writer
	server, gateway client
	issuer          string
	// refused is the patient whom the story opts out.
	refused string
}

// Run tells the story, then serves until the time is up or ctx ends.
func Run(ctx context.Context, o Options) error {
	generated := synthetic.Patients(1, generatedPatients)
	data, err := load(withConsents(generated), o.Load)
	if err != nil {
		return err
	}
	var listeners [3]net.Listener
	for i := range listeners {
		if listeners[i], err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
			return err
		}
		defer listeners[i].Close()
	}
	origin := func(i int) string { return "http://" + listeners[i].Addr().String() }
	d := &demo{out: o.Out, server: client{origin: origin(0)}, issuer: origin(1), gateway: client{origin: origin(2)}}
	g := Gateway{Listen: listeners[2].Addr().String(), Server: d.server.origin + "/fhir", Issuer: d.issuer, Audience: d.gateway.origin + "/fhir"}

	signer, err := issuer.New(d.issuer)
	if err != nil {
		return err
	}
	d.gateway.token = signer.Token(map[string]any{
		"sub": "demo", "aud": g.Audience, "exp": time.Now().Add(o.Serve + time.Hour).Unix(),
		"roles": []string{caller.Reader, caller.Writer, caller.OptOutPartner, caller.ConsentRecorder},
	})
	signer.SignInAs(d.gateway.origin+"/console/callback", map[string]any{
		"sub": "demo-officer", "name": "Demo Officer", "aud": g.Audience, "roles": []string{caller.ConsentRecorder},
	})
	login := http.NewServeMux()
	login.Handle("/", signer)
	login.HandleFunc("GET /token", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, d.gateway.token) })
	for i, handler := range []http.Handler{data, login} {
		server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
		go server.Serve(listeners[i]) //nolint:errcheck // it ends when its listener is closed
	}
	listeners[2].Close() // it only held the port for the gateway
	if err := o.Start(g); err != nil {
		return fmt.Errorf("starting the gateway: %w", err)
	}

	err = d.awaitGateway(ctx)
	if err == nil {
		err = d.tell(ctx, len(o.Load) > 0)
	}
	if err == nil && o.Serve > 0 {
		d.invite(o, generated)
		select {
		case <-ctx.Done():
		case <-time.After(o.Serve):
		}
	}
	if ctx.Err() != nil {
		err = nil // Ctrl-C is no failure
	}
	return err
}

func load(generated [][]byte, paths []string) (*sample.Server, error) {
	server := sample.New(sample.Options{})
	for _, resource := range generated {
		if err := server.Put(resource); err != nil {
			return nil, err
		}
	}
	for _, path := range paths {
		if err := server.Load(path); err != nil {
			return nil, fmt.Errorf("--load: %w", err)
		}
	}
	return server, nil
}

func (d *demo) awaitGateway(ctx context.Context) error {
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if status, _, err := d.gateway.do(ctx, http.MethodGet, "/readyz", ""); err != nil || status == http.StatusOK {
			return err
		}
	}
	return errors.New("the gateway did not get ready")
}
