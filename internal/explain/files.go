package explain

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/enforce"
	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/indexer"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/textfile"
	"github.com/consentgate/consentgate/internal/upstream"
)

// Files stand in for a FHIR server.
type Files struct {
	// Paths are files or folders of Consents, and of whatever else they refer to.
	Paths []string
	// Bases are those under which a reference in the files is local.
	Bases     fhir.Bases
	EIDSystem string
	// Enforcer makes the site's Enforcer for the index of the files.
	Enforcer func(*indexer.Index) *enforce.Enforcer
}

// Ask loads the files into a server in memory, indexes it as a gateway would, and
// answers a Question. The Question's Resource may be the name of a file.
func (f Files) Ask(ctx context.Context, q Question) (*Explanation, error) {
	store := sample.New(sample.Options{})
	for _, path := range f.Paths {
		if err := store.Load(path); err != nil {
			return nil, err
		}
	}
	server, err := upstream.New(upstream.Options{Base: "http://files.invalid/fhir", Aliases: f.Bases, Proxy: upstream.Handler(store)})
	if err != nil {
		return nil, err
	}
	if err := q.readResource(server); err != nil {
		return nil, err
	}
	index := indexer.New(indexer.Options{
		Server: server, Store: consentstore.NewMemory(), Bases: server.Bases(), EIDSystem: f.EIDSystem, MaxStaleness: time.Hour,
	})
	enforcer := f.Enforcer(index)
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithTimeout(ctx, 5*time.Minute)
	defer stop()
	running.Go(func() { index.Run(ctx) })
	for index.Trusted(ctx) != nil {
		if time.Sleep(2 * time.Millisecond); ctx.Err() != nil {
			return nil, fmt.Errorf("the Consents could not be indexed: %w", ctx.Err())
		}
	}
	x, err := Ask(ctx, enforcer, server.Bases(), q)
	if refusal, ok := errors.AsType[*fhir.Refusal](err); ok && refusal.Cause == nil {
		err = errors.New(refusal.Message)
	}
	return x, err
}

func (q *Question) readResource(server *upstream.Server) error {
	info, err := os.Stat(q.Resource)
	if ref, isReference := fhir.ParseReference(q.Resource); q.Resource == "" || err != nil && isReference && r4.IsType(ref.Type) {
		return nil
	} else if err != nil {
		return err
	} else if info.Size() > server.MaxResponse() {
		return fmt.Errorf("%s is past the limit of %d bytes", q.Resource, server.MaxResponse())
	}
	text, err := textfile.Read(q.Resource)
	if err != nil {
		return err
	}
	doc, err := scan.Parse(text, server.MaxDepth())
	if err != nil {
		return fmt.Errorf("%s is not a resource in JSON: %w", q.Resource, err)
	}
	q.given = doc.Root()
	return nil
}
