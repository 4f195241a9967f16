package sample

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/textfile"
)

// Put stores a resource under its own id, as a new version if it exists.
func (s *Server) Put(resource []byte) error {
	defer s.lock()()
	_, err := s.put(resource, true)
	return err
}

func (s *Server) put(resource []byte, needsID bool) (*version, error) {
	body, err := parseResource(resource, "")
	if err != nil {
		return nil, err
	}
	id := field(body, "id")
	if (needsID || id != "") && !validID.MatchString(id) {
		return nil, fmt.Errorf("%q is not a valid id", id)
	}
	return s.write(http.MethodPut, field(body, "resourceType"), id, body), nil
}

// A source is one JSON value of a file, and what loading it stored.
type source struct {
	place  string // file:line
	body   []byte
	stored []*version
}

// Load stores a file, or every .json and .ndjson file under a folder in name
// order: all of it or, on an error, nothing. Transactions and batches are run,
// collections are unpacked, and any other resource is stored under its own id.
//
// Conditional references are resolved last, so the order of the files does not
// matter to them. Data sets repeat providers, so the oldest of several matches
// is taken. Outside a transaction, one that finds nothing stays as written.
func (s *Server) Load(path string) error {
	sources, err := readSources(path)
	if err != nil {
		return err
	}
	defer s.lock()()
	return s.atomically(func() error {
		for _, src := range sources {
			mark := len(s.log)
			if err := s.loadValue(src.body); err != nil {
				return fmt.Errorf("%s: %w", src.place, err)
			}
			src.stored = s.log[mark:]
		}
		q := s.newQuery("")
		for _, src := range sources {
			if err := q.resolveConditions(src.stored, math.MaxInt); err != nil && bundleType(src.body) == "transaction" {
				return fmt.Errorf("%s: %w", src.place, err)
			}
		}
		return nil
	})
}

func bundleType(body []byte) string {
	if field(body, "resourceType") != "Bundle" {
		return ""
	}
	return field(body, "type")
}

func (s *Server) loadValue(body []byte) error {
	switch bundleType(body) {
	case "transaction", "batch":
		entries := gjson.GetBytes(body, "entry").Array()
		return s.writeEntries("", entries, make([]*reply, len(entries)))
	case "collection":
		mark, stored := len(s.log), map[string]string{}
		for i, e := range gjson.GetBytes(body, "entry").Array() {
			v, err := s.put([]byte(e.Get("resource").Raw), false)
			if err != nil {
				return fmt.Errorf("entry %d: %w", i+1, err)
			}
			stored[e.Get("fullUrl").Str] = v.key
		}
		s.relink(s.log[mark:], stored)
		return nil
	}
	_, err := s.put(body, false)
	return err
}

func readSources(root string) (sources []*source, err error) {
	// Without the separator, WalkDir would not enter a link to a folder.
	if info, err := os.Stat(root); err == nil && info.IsDir() {
		root = filepath.Clean(root) + string(filepath.Separator)
	}
	err = filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		ext, hidden := strings.ToLower(filepath.Ext(path)), strings.HasPrefix(d.Name(), ".")
		if d.IsDir() && hidden && path != root {
			return fs.SkipDir
		}
		if d.IsDir() || path != root && (hidden || ext != ".json" && ext != ".ndjson") {
			return nil
		}
		found, err := readFile(path)
		sources = append(sources, found...)
		return err
	})
	if err == nil && len(sources) == 0 {
		err = fmt.Errorf("%s: no JSON or NDJSON resources found", root)
	}
	return sources, err
}

// readFile tells NDJSON by its name, or by a first line that is a whole value.
func readFile(path string) (sources []*source, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	newline := []byte("\n")
	values := [][]byte{text}
	if first, _, _ := bytes.Cut(bytes.TrimSpace(text), newline); strings.EqualFold(filepath.Ext(path), ".ndjson") || json.Valid(first) {
		values = bytes.Split(text, newline)
	}
	for i, value := range values {
		// Joining files leaves byte-order marks at the start of lines.
		if value = bytes.TrimPrefix(value, []byte("\ufeff")); len(bytes.TrimSpace(value)) == 0 {
			continue
		}
		var body json.RawMessage
		if err := json.Unmarshal(value, &body); err != nil {
			if syntax, is := errors.AsType[*json.SyntaxError](err); is {
				i += bytes.Count(value[:max(syntax.Offset-1, 0)], newline)
			}
			return nil, fmt.Errorf("%s:%d: not JSON: %w", path, i+1, err)
		}
		sources = append(sources, &source{place: fmt.Sprintf("%s:%d", path, i+1), body: body})
	}
	return sources, nil
}
