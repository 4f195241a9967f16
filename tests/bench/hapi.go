package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/sample/synthetic"
)

// behindHAPI compares the two proxies in front of a real server.
func (b *bench) behindHAPI(ctx context.Context) error {
	const entries, patients = 50, 10
	resources := synthetic.Patients(1, 0) // the practitioners
	for i := range patients {
		resources = append(resources, fmt.Appendf(nil, `{"resourceType":"Patient","id":%q}`, patientID(i)))
	}
	for i := range entries {
		_, resource := page{patients: patients}.observation(i)
		resources = append(resources, []byte(resource),
			fmt.Appendf(nil, `{"resourceType":"Encounter","id":"e%d","status":"finished","class":{"code":"AMB"}}`, i))
	}
	if err := b.putAll(ctx, append(resources, consents()[0])); err != nil {
		return err
	}
	host, _, _ := strings.Cut(strings.TrimPrefix(b.hapi, "http://"), "/")
	plain, err := b.start("reverse_proxy "+host, "/fhir/metadata")
	if err != nil {
		return err
	}
	defer plain.Kill()
	gateway, err := b.startGateway(ctx, b.hapi, b.redis, "")
	if err != nil {
		return err
	}
	defer gateway.Kill()

	fmt.Print(comparisonHeading)
	for _, r := range []struct {
		path    string
		entries int
		leeway  int64
	}{
		{path: page{}.path()},
		// Under load, HAPI now and then answers without a total.
		{fmt.Sprint("/fhir/Observation?status=final&_count=", entries), entries, int64(len(`"total":50,`))},
	} {
		baseline := &side{node: plain, path: r.path, entries: r.entries, leeway: r.leeway}
		// The JVM needs longer than Go to reach its speed.
		if err := b.check(ctx, baseline); err != nil {
			return err
		}
		if _, err := b.load(ctx, baseline, b.connections, min(10*b.duration, time.Minute)); err != nil {
			return err
		}
		through := &side{node: gateway, path: r.path, entries: r.entries - r.entries/10, filtered: true, leeway: r.leeway}
		if err := b.compare(ctx, "hapi", "reverse_proxy", baseline, through); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) putAll(ctx context.Context, resources [][]byte) error {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, b.hapi, bytes.NewReader(synthetic.Transaction(resources)))
	if err != nil {
		return err
	}
	r.Header.Set("Content-Type", "application/fhir+json")
	res, err := b.client.Do(r) //nolint:bodyclose // take closes it
	if err == nil {
		_, err = take(res, http.StatusOK, io.Discard)
	}
	return err
}
