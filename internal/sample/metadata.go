package sample

import (
	"fmt"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/fhir/r4"
)

func (s *Server) metadata(c *call) (*reply, error) {
	own := []string{"read", "vread", "update", "patch", "delete", "history-instance", "create", "search-type"}
	system := []string{"transaction", "batch", "search-system"}
	if !s.opts.NoHistory {
		own, system = append(own, "history-type"), append(system, "history-system")
	}
	coded := func(codes []string) (list []object) {
		for _, code := range codes {
			list = append(list, object{"code": code})
		}
		return list
	}
	var resources []object
	for _, typ := range r4.Types() {
		resource := object{"type": typ, "interaction": coded(own), "versioning": "versioned-update", "updateCreate": true}
		var params []object
		for _, p := range r4.SearchParams(typ) {
			if matchers[p.Type] != nil {
				params = append(params, object{"name": p.Name, "type": p.Type})
				resource["searchParam"] = params
			}
		}
		resources = append(resources, resource)
	}
	return ok(fmt.Appendf(nil, `{"resourceType":"CapabilityStatement","status":"active","date":"2024-01-01","kind":"instance",`+
		`"software":{"name":"consentgate sample server"},"implementation":{"description":"In memory","url":%s},`+
		`"fhirVersion":"4.0.1","format":[%q,"json"],"patchFormat":["application/json-patch+json"],"rest":[%s]}`,
		encode(c.base), fhir.MediaType, encode(object{"mode": "server", "resource": resources, "interaction": coded(system)})))
}
