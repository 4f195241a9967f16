package gatewaytest

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
)

// Metric sums the counters of a name that have all of these label values.
func (g *Gateway) Metric(name string, values ...string) (sum int) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(g.Meter.Collectors()...)
	for _, family := range must(g.t, registry.Gather) {
		for _, metric := range family.GetMetric() {
			wanted := slices.Clone(values)
			for _, label := range metric.GetLabel() {
				wanted = slices.DeleteFunc(wanted, func(value string) bool { return value == label.GetValue() })
			}
			if family.GetName() == "consentgate_"+name && len(wanted) == 0 {
				sum += int(metric.GetCounter().GetValue())
			}
		}
	}
	return sum
}
