// Package label finds a resource's security labels: those that it carries, and
// those that its codes and words call for. It never changes a resource.
package label

import (
	"fmt"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

// Options are a site's settings.
type Options struct {
	// ValueSets add to the starter rules.
	ValueSets []ValueSet
	// RestrictDocuments makes a document with no stated confidentiality R,
	// since attachments are not searched.
	RestrictDocuments bool
}

// Service labels resources. It is safe for concurrent use.
type Service struct {
	codes             map[string][]codeRule // by code
	phrases           phrases
	restrictDocuments bool
}

type codeRule struct {
	system string
	labels []terms.Coding
}

// New makes a Service from the starter rules and a site's ValueSets.
func New(o Options) (*Service, error) {
	s := &Service{codes: map[string][]codeRule{}, restrictDocuments: o.RestrictDocuments}
	for _, rule := range starter {
		s.addStarter(rule)
	}
	for _, set := range o.ValueSets {
		if err := s.addValueSet(set); err != nil {
			return nil, fmt.Errorf("value_set %s %s: %w", set.Label, set.File, err)
		}
	}
	return s, nil
}

// Of returns the labels that a resource carries and those that its own content
// calls for. A nil Service gives only the first.
func (s *Service) Of(r scan.Resource) Labels {
	if s == nil {
		return carriedWithin(r)
	}
	var found, l Labels
	seen := s.skim(r.Raw(), &found)
	if seen.security {
		l = carriedWithin(r)
	}
	if seen.code {
		Codings(r.JSON(), func(c terms.Coding) { s.labelCode(c, &found) })
	}
	if s.restrictDocuments && (seen.attachment || r.Type() == "Binary" || r.Type() == "Media") && Carried(r).level == 0 {
		l.level = max(l.level, restricted)
	}
	if found.level != 0 {
		l.level = max(l.level, found.level)
		l.raise(found.Codes)
	}
	return l
}

func (s *Service) labelCode(c terms.Coding, l *Labels) {
	for _, rule := range s.codes[c.Code] {
		if rule.system == c.System || c.System == "" {
			l.raise(rule.labels)
		}
	}
	if isICD10(c.System) || c.System == "" {
		for prefix := range icdPrefixes(c.Code) {
			for _, rule := range s.codes[prefix] {
				if rule.system == icd10 {
					l.raise(rule.labels)
				}
			}
		}
	}
}

// mayLabel is true for every code that labelCode could find, in whatever system.
func (s *Service) mayLabel(code string) bool {
	code = strings.TrimSpace(code)
	for prefix := range icdPrefixes(code) {
		if s.codes[prefix] != nil {
			return true
		}
	}
	return s.codes[code] != nil
}

// icd10 stands for ICD-10 and its national versions. Its rules are prefixes, without the dot.
const icd10 = "ICD-10"

func isICD10(system string) bool {
	system = strings.ToLower(system)
	return system == "urn:oid:2.16.840.1.113883.6.3" ||
		(strings.Contains(system, "icd-10") || strings.Contains(system, "icd10")) && !strings.HasSuffix(system, "pcs")
}

func icdPrefixes(code string) func(yield func(string) bool) {
	return func(yield func(string) bool) {
		if len(code) < 3 || len(code) > 10 || (code[0]|0x20)-'a' > 25 || code[1]-'0' > 9 {
			return
		}
		plain := strings.ToUpper(strings.ReplaceAll(code, ".", ""))
		for n := 3; n <= len(plain) && yield(plain[:n]); n++ {
			continue
		}
	}
}

// Codings visits every Coding in a value, at any depth. It is slow beside a skim.
func Codings(value gjson.Result, visit func(terms.Coding)) {
	var c terms.Coding
	value.ForEach(func(key, member gjson.Result) bool {
		switch {
		case member.Type == gjson.JSON:
			Codings(member, visit)
		case key.Str == "system":
			c.System = terms.System(strings.TrimSpace(member.Str))
		case key.Str == "code":
			c.Code = strings.TrimSpace(member.String())
		}
		return true
	})
	if c.Code != "" {
		visit(c)
	}
}
