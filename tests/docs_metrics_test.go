package tests

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/testrig"
)

// scrapeAfterTraffic makes a gateway count something in each of its metrics.
func scrapeAfterTraffic(t *testing.T) string {
	sink := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(sink.Close)
	server, events := serve(t, sampleServer(t)), fmt.Sprintf("processor publish_events {\nwebhook %s\n}", sink.URL)
	g := startGateway(t, server, events)
	reader := g.As("Reader")
	g.optOut("100001").Want(http.StatusOK)
	reader.Get("Patient/patient-1").Want(http.StatusForbidden)
	reader.Get("Observation?patient=patient-1,patient-2").Want(http.StatusOK)
	reader.Get("Patient/patient-404").Want(http.StatusNotFound)

	g.reload(g.caddyfile(server, events, "observe"))
	gatewaytest.Eventually(t, "observe mode releases", func() bool { return reader.Get("Patient/patient-1").Status == http.StatusOK })
	return g.metrics()
}

func TestTheManualAndTheAlertsNameTheMetricsThatAGatewayHas(t *testing.T) {
	t.Parallel()
	scrape := scrapeAfterTraffic(t)
	for _, private := range []string{"patient-1", "patient-2", "patient-404", "Patient/", "tester"} {
		if strings.Contains(scrape, private) {
			t.Errorf("the metrics hold %q", private)
		}
	}
	family := func(series string) string {
		return regexp.MustCompile(`_(bucket|sum|count)$`).ReplaceAllString(series, "")
	}
	labelsOf := map[string][]string{}
	for _, sample := range regexp.MustCompile(`(?m)^(consentgate_\w+)(\{.*\})? `).FindAllStringSubmatch(scrape, -1) {
		labelsOf[family(sample[1])] = slices.DeleteFunc(captured(`(\w+)="`, sample[2]), func(label string) bool { return label == "le" })
	}
	if labels := strings.Join(captured(`(?m)^consentgate_\w+\{(.*)\}`, scrape), "\n"); strings.Contains(labels, "100001") {
		t.Errorf("a label holds an EID:\n%s", labels)
	}

	table := map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(consentgate_\\w+)` \\|([^|]*)\\|").FindAllStringSubmatch(readDocPage(t, "docs/production.md").prose, -1) {
		table[row[1]] = captured("`(\\w+)`", row[2])
	}
	if !maps.EqualFunc(table, labelsOf, slices.Equal) {
		t.Errorf("production.md lists the metrics and labels\n%v\nand the gateway has\n%v", table, labelsOf)
	}

	uses := map[string]string{}
	for _, page := range manual(t) {
		uses[page.name] = page.prose
		for _, block := range page.blocks {
			uses[page.name] += block.text
		}
	}
	var alerts struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	if err := yaml.Unmarshal(must(os.ReadFile(filepath.Join(testrig.Root(), "deploy", "alerts.yml")))(t), &alerts); err != nil || len(alerts.Groups) != 1 {
		t.Fatalf("alerts.yml has %d groups: %v", len(alerts.Groups), err)
	}
	for _, rule := range alerts.Groups[0].Rules {
		uses["the alert "+rule.Alert] = rule.Expr
	}
	for place, text := range uses {
		for _, use := range regexp.MustCompile(`\b(consentgate_[a-z]\w*)(\{[^}]*\})?`).FindAllStringSubmatch(text, -1) {
			labels, exists := labelsOf[family(use[1])]
			if !exists || slices.ContainsFunc(captured(`(\w+)[=!]~?=?"`, use[2]), func(label string) bool { return !slices.Contains(labels, label) }) {
				t.Errorf("%s names %s, which the gateway does not have", place, use[0])
			}
		}
	}
}
