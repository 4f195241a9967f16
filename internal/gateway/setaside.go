package gateway

import (
	"bytes"
	"context"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/consentgate/consentgate/internal/exchange"
	"github.com/consentgate/consentgate/internal/interaction"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/search"
	"github.com/consentgate/consentgate/internal/upstream"
)

// split is an answer of the server, less what is withheld. Response steps get
// only this: one that drops labels or renames patients would lift a Consent.
type split struct {
	body     []byte
	closed   bool     // no step may see any of it
	withheld []string // entries
}

func setAside(ctx context.Context, e *exchange.Exchange, r *interaction.Request, res *upstream.Response) (split, error) {
	s := split{body: bytes.Clone(res.Body)}
	if !res.OK() || len(s.body) == 0 {
		return s, nil
	}
	doc, err := e.Server.Made(res.Status, nil, s.body).Parse()
	if err != nil {
		return s, err
	}
	if stored := r.Kind == interaction.Read || r.Kind == interaction.VRead; stored || !search.IsSet(doc.Head()) {
		released, err := e.Judge.Releases(ctx, doc.Root())
		s.closed = !released
		return s, err
	}
	var resources []scan.Resource
	for _, entry := range doc.Entries() {
		if entry.Resource().Exists() {
			resources = append(resources, entry.Resource())
		}
	}
	verdicts, err := e.Judge.Decide(ctx, resources...)
	if err != nil {
		return s, err
	}
	var open []string
	for _, entry := range doc.Entries() {
		released := true
		if entry.Resource().Exists() {
			released, verdicts = verdicts[0].Released, verdicts[1:]
		}
		if released {
			open = append(open, entry.Raw())
		} else {
			s.withheld = append(s.withheld, entry.Raw())
		}
	}
	if len(s.withheld) > 0 {
		s.body, err = withEntries(s.body, open)
	}
	return s, err
}

// putBack adds the withheld entries to what the steps made, for the search to
// cut and to put on record.
func (s split) putBack(made []byte) ([]byte, error) {
	if len(s.withheld) == 0 || !search.IsSet(gjson.ParseBytes(made)) {
		return made, nil
	}
	var entries []string
	for _, entry := range gjson.GetBytes(made, "entry").Array() {
		entries = append(entries, entry.Raw)
	}
	return withEntries(made, append(entries, s.withheld...))
}

func withEntries(bundle []byte, entries []string) ([]byte, error) {
	return sjson.SetRawBytes(bundle, "entry", []byte("["+strings.Join(entries, ",")+"]"))
}
