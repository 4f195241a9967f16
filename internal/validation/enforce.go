package validation

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/fhir/r4"
	"github.com/consentgate/consentgate/internal/textfile"
)

// ReadEnforce reads a file in the Azure FHIR Proxy's format, and returns the profiles of each type:
//
//	{"enforce": [{"resource": "Patient", "profiles": ["http://…"]}]}
//
// Nothing in it is ignored, since a slip would turn validation off in silence.
func ReadEnforce(path string) (map[string][]string, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	// Editors on old Macs end lines with CR alone.
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	f := enforceFile{path, text}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		return nil, f.wrong(int(syntax.Offset)-1, "it is not JSON: %v", syntax)
	}
	root, err := f.members(gjson.ParseBytes(text), "enforce")
	if err != nil {
		return nil, err
	}
	rules, err := f.list(root[0], "enforce")
	if err != nil {
		return nil, err
	}
	profiles := map[string][]string{}
	for _, rule := range rules {
		members, err := f.members(rule, "resource", "profiles")
		if err != nil {
			return nil, err
		}
		kind := strings.TrimSpace(members[0].Str)
		if !r4.IsType(kind) {
			return nil, f.wrong(members[0].Index, "%s is not an R4 resource type", members[0].Raw)
		}
		listed, err := f.list(members[1], "profiles")
		if err != nil {
			return nil, err
		}
		for _, value := range listed {
			profile := strings.TrimSpace(value.Str)
			if u, err := url.Parse(profile); err != nil || !u.IsAbs() {
				return nil, f.wrong(value.Index, "%s is not the URL of a profile", value.Raw)
			}
			if !slices.Contains(profiles[kind], profile) {
				profiles[kind] = append(profiles[kind], profile)
			}
		}
	}
	return profiles, nil
}

type enforceFile struct {
	path string
	text []byte
}

func (f enforceFile) wrong(offset int, format string, args ...any) error {
	line := 1 + bytes.Count(f.text[:min(max(offset, 0), len(f.text))], []byte("\n"))
	return fmt.Errorf("%s, line %d: %s", f.path, line, fmt.Sprintf(format, args...))
}

// members returns the members of an object that has each of the names once, and no other.
func (f enforceFile) members(object gjson.Result, names ...string) (values []gjson.Result, err error) {
	if !object.IsObject() {
		return nil, f.wrong(object.Index, "an object with %q is expected", names)
	}
	values = make([]gjson.Result, len(names))
	object.ForEach(func(name, value gjson.Result) bool {
		if i := slices.Index(names, name.Str); i < 0 {
			err = f.wrong(name.Index, "%s is none of %q", name.Raw, names)
		} else if values[i].Exists() {
			err = f.wrong(name.Index, "%s is given twice", name.Raw)
		} else {
			values[i] = value
		}
		return err == nil
	})
	if i := slices.IndexFunc(values, func(v gjson.Result) bool { return !v.Exists() }); err == nil && i >= 0 {
		err = f.wrong(object.Index, "%q is missing", names[i])
	}
	return values, err
}

func (f enforceFile) list(array gjson.Result, name string) (values []gjson.Result, err error) {
	if !array.IsArray() {
		return nil, f.wrong(array.Index, "%q takes a list, in square brackets", name)
	}
	array.ForEach(func(_, value gjson.Result) bool {
		values = append(values, value)
		return true
	})
	return values, nil
}
