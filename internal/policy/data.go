package policy

import (
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/util"
)

// data merges the data files as opa does: each at the path of its folder, whatever its name.
func (f files) data() (map[string]any, error) {
	all := map[string]any{}
	for _, key := range f.paths() {
		if !isData(key) {
			continue
		}
		value, err := f[key].decode()
		if err != nil {
			return nil, err
		}
		if value == nil {
			continue
		}
		if folder := path.Dir(key); folder != "." {
			for _, name := range slices.Backward(strings.Split(folder, "/")) {
				value = map[string]any{name: value}
			}
		}
		object, ok := value.(map[string]any)
		if !ok {
			return nil, fmt.Errorf("%s: a data file at the top of the folder must hold an object", f[key].name)
		}
		if err := merge(all, object, "data"); err != nil {
			return nil, fmt.Errorf("%s: %w", f[key].name, err)
		}
	}
	return all, nil
}

func (f file) decode() (value any, err error) {
	if !strings.EqualFold(path.Ext(f.name), ".json") {
		if err := util.Unmarshal([]byte(f.text), &value); err != nil {
			return nil, fmt.Errorf("%s: %w", f.name, err)
		}
		return value, nil
	}
	if e, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(f.text), new(json.RawMessage))); ok {
		return nil, fmt.Errorf("%s:%d: %w", f.name, 1+strings.Count(f.text[:e.Offset], "\n"), e)
	}
	err = util.UnmarshalJSON([]byte(f.text), &value)
	return value, err
}

func merge(into, from map[string]any, place string) error {
	for name, value := range from {
		old, taken := into[name]
		if !taken {
			into[name] = value
			continue
		}
		oldObject, oldOK := old.(map[string]any)
		object, ok := value.(map[string]any)
		if !ok || !oldOK {
			return fmt.Errorf("another file sets %s.%s too", place, name)
		}
		if err := merge(oldObject, object, place+"."+name); err != nil {
			return err
		}
	}
	return nil
}
