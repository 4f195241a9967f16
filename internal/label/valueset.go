package label

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir"
	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
	"github.com/consentgate/consentgate/internal/textfile"
)

const (
	maxValueSetBytes = 64 << 20
	maxValueSetDepth = 64
)

// ValueSet gives a label to the codes of a FHIR ValueSet in a JSON file.
type ValueSet struct {
	// Label is an ActCode sensitivity code, R, V, or any system|code.
	Label string
	File  string
}

func (s *Service) addValueSet(set ValueSet) error {
	label, err := parseLabel(strings.TrimSpace(set.Label))
	if err != nil {
		return err
	}
	data, err := textfile.ReadAtMost(set.File, maxValueSetBytes)
	if err != nil {
		return err
	}
	codes, err := parseValueSet(data)
	labels := []terms.Coding{label}
	for c := range codes {
		s.codes[c.Code] = append(s.codes[c.Code], codeRule{c.System, labels})
	}
	return err
}

func parseLabel(text string) (terms.Coding, error) {
	c := terms.Coding{System: terms.ActCode, Code: text}
	switch {
	case text == "R" || text == "V":
		c.System = terms.Confidentiality
		return c, nil
	case isSensitivity(c):
		return c, nil
	}
	if c = terms.NewCoding(text); c.System == "" || c.Code == "" {
		return c, errors.New("the label is not an ActCode sensitivity code such as PSY, nor R, V or system|code")
	}
	c.System = terms.System(c.System)
	return c, nil
}

// parseValueSet refuses a ValueSet of which it could list only some of the codes.
func parseValueSet(data []byte) (map[terms.Coding]bool, error) {
	doc, err := scan.Parse(data, maxValueSetDepth)
	if err != nil {
		return nil, fmt.Errorf("the file is not FHIR JSON: %w", err)
	}
	if doc.Root().Type() != "ValueSet" {
		return nil, errors.New("the file's resourceType is not ValueSet")
	}
	set, codes := doc.Root().JSON(), map[terms.Coding]bool{}
	if expansion := set.Get("expansion"); expansion.Get("contains").Exists() {
		if listed := addExpansion(expansion, codes); expansion.Get("total").Int() > listed || expansion.Get("offset").Int() > 0 {
			return nil, errors.New("the expansion is only one page of the codes")
		}
	} else if err := addComposed(set.Get("compose"), codes); err != nil {
		return nil, err
	}
	for c := range codes {
		if c.System == "" || c.Code == "" {
			return nil, errors.New("a concept lacks its system or its code")
		}
	}
	if len(codes) == 0 {
		return nil, errors.New("the ValueSet lists no codes")
	}
	return codes, nil
}

func addExpansion(parent gjson.Result, codes map[terms.Coding]bool) (listed int64) {
	fhir.Walk(parent, "contains", func(item gjson.Result) {
		if c := codingOf(item); c.Code != "" {
			codes[c] = true
		}
		listed += 1 + addExpansion(item, codes)
	})
	return listed
}

func addComposed(compose gjson.Result, codes map[terms.Coding]bool) error {
	for _, part := range []string{"include", "exclude"} {
		for i, group := range compose.Get(part).Array() {
			concepts := group.Get("concept").Array()
			if len(concepts) == 0 || group.Get("filter").Exists() || group.Get("valueSet").Exists() {
				return fmt.Errorf("compose.%s[%d] is not a list of concepts: save the result of $expand instead", part, i)
			}
			system := codingOf(group).System
			for _, concept := range concepts {
				if c := (terms.Coding{System: system, Code: codingOf(concept).Code}); part == "include" {
					codes[c] = true
				} else {
					delete(codes, c)
				}
			}
		}
	}
	return nil
}
