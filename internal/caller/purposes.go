package caller

import (
	"strings"

	"github.com/consentgate/consentgate/internal/terms"
)

// purposes refuses what it cannot read: each declared purpose must be allowed,
// so dropping one could release more.
func (c claims) purposes() ([]string, error) {
	for _, path := range []string{"extensions", "extensions.ihe_iua", "extensions.hl7-b2b"} {
		value := c.find(path)
		if _, ok := value.(map[string]any); !ok && value != nil {
			return nil, badClaim(path, "a JSON object")
		}
	}
	var purposes []string
	for _, path := range []string{"extensions.ihe_iua.purpose_of_use", "extensions.hl7-b2b.purpose_of_use"} {
		for _, value := range list(c.find(path)) {
			purpose, ok := readPurpose(value)
			if !ok {
				return nil, badClaim(path, "Codings with a system and a code, or URIs such as urn:oid:2.16.840.1.113883.5.8#TREAT")
			}
			purposes = append(purposes, purpose)
		}
	}
	return sortedSet(purposes), nil
}

// Purpose reads an ActReason code, system|code or system#code, and gives it as Caller.Purposes has it.
func Purpose(text string) (string, bool) {
	if !strings.ContainsAny(text, "#|") {
		text = terms.ActReason + "|" + text
	}
	return readPurpose(text)
}

func readPurpose(value any) (string, bool) {
	var system, code string
	switch value := value.(type) {
	case map[string]any:
		system, _ = value["system"].(string)
		code, _ = value["code"].(string)
	case string:
		if i := strings.IndexAny(value, "#|"); i >= 0 {
			system, code = value[:i], value[i+1:]
		}
	}
	system, code = terms.System(strings.TrimSpace(system)), strings.TrimSpace(code)
	return system + "|" + code, system != "" && code != "" && !strings.ContainsAny(system+code, "|#")
}
