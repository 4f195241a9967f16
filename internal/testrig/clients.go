package testrig

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// ClientTask is the work for a real FHIR client. It reads the Patient, searches
// Observations and follows every page, then creates an Observation of that
// Patient with status "preliminary" and updates it to "final".
type ClientTask struct {
	Base    string // FHIR base URL
	Token   string // bearer token
	Patient string // id, without the type
	Query   string // URL-encoded search parameters, without _count; may be empty
	Count   int    // page size
}

// ClientSummary is what a client saw. Ids come without type or version.
type ClientSummary struct {
	Read      string     `json:"read"`       // the Patient
	MediaType string     `json:"media_type"` // of the answer to that read
	Pages     [][]string `json:"pages"`      // the Observations of each page, in order
	Written   string     `json:"written"`    // the new Observation
	Version   string     `json:"version"`    // its version after the update
}

// Found returns the ids of all pages, in order.
func (s ClientSummary) Found() []string { return slices.Concat(s.Pages...) }

// JavaClient runs HAPI's generic client with the encoding "json" or "xml".
// When the server refuses a request, the error holds "HTTP" and the status.
func JavaClient(t testing.TB, encoding string, task ClientTask) (ClientSummary, error) {
	t.Helper()
	needHAPIBuild(t)
	return task.run(t, "sh", clientFile("hapi-client"), encoding)
}

// PythonClient runs fhirpy. When the server refuses a request, the error holds
// "HTTP" and the status.
func PythonClient(t testing.TB, task ClientTask) (ClientSummary, error) {
	t.Helper()
	// "--" because a token may begin with a hyphen.
	return task.run(t, python(t, "fhirpy"), clientFile("fhirpy_client.py"), "--")
}

func (c ClientTask) run(t testing.TB, program string, args ...string) (summary ClientSummary, err error) {
	err = runClient(t, nil, &summary, program, append(args, c.Base, c.Token, c.Patient, c.Query, strconv.Itoa(c.Count))...)
	return summary, err
}

func clientFile(name string) string {
	return filepath.Join(Root(), "tests", "clients", filepath.FromSlash(name))
}

// python returns an interpreter that has a module.
func python(t testing.TB, module string) string {
	t.Helper()
	interpreter := clientFile(".venv/bin/python")
	found, _ := filepath.Glob(clientFile(".venv/lib/python*/site-packages/" + module)) // the pattern is well-formed
	if len(found) == 0 || !exists(interpreter) || !exists(clientFile(".venv/installed.txt")) {
		Missing(t, module, "run tests/clients/install (needs Python 3.11 or later)")
	}
	return interpreter
}

// runClient runs the script args[0], which reads its input and prints its summary in JSON.
func runClient(t testing.TB, input, summary any, program string, args ...string) error {
	text, err := json.Marshal(input)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	var stderr strings.Builder
	cmd.Stdin, cmd.Stderr, cmd.WaitDelay = bytes.NewReader(text), &stderr, time.Second

	name := filepath.Base(args[0])
	out, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, strings.TrimSpace(stderr.String()))
	}
	if err := json.Unmarshal(out, summary); err != nil {
		return fmt.Errorf("%s printed %q, not a summary: %w", name, out, err)
	}
	return nil
}
