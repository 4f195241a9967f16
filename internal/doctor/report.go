// Package doctor checks what a gateway depends on, and only ever reads.
// docs/doctor.md describes it.
package doctor

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
)

const (
	levelOK      = "ok"
	levelWarning = "warning"
	levelFailure = "failure"
)

type finding struct {
	// Gateway is its FHIR server's base URL, or "" for the configuration as a whole.
	Gateway string `json:"gateway,omitempty"`
	Check   string `json:"check"`
	Level   string `json:"level"`
	Text    string `json:"text"`
	Fix     string `json:"fix,omitempty"`
}

// Report collects findings. None holds patient data or a secret.
type Report struct {
	// Gateway is the gateway that the next findings are about.
	Gateway string

	findings []finding
}

// OK records that a check passed.
func (r *Report) OK(check, format string, args ...any) { r.add(levelOK, check, "", format, args) }

// Warn records a risk, or something that works only in part, and what to do about it.
func (r *Report) Warn(check, fix, format string, args ...any) {
	r.add(levelWarning, check, fix, format, args)
}

// Fail records something that keeps the gateway from its job, and what to do about it.
func (r *Report) Fail(check, fix, format string, args ...any) {
	r.add(levelFailure, check, fix, format, args)
}

func (r *Report) add(level, check, fix, format string, args []any) {
	r.findings = append(r.findings, finding{r.Gateway, check, level, fmt.Sprintf(format, args...), fix})
}

func (r *Report) count(level string) (n int) {
	for _, f := range r.findings {
		if f.Level == level {
			n++
		}
	}
	return n
}

// ExitStatus is 1 with any failure, 2 with warnings alone, and otherwise 0.
func (r *Report) ExitStatus() int {
	switch {
	case r.count(levelFailure) > 0:
		return 1
	case r.count(levelWarning) > 0:
		return 2
	}
	return 0
}

// WriteJSON writes the report for programs.
func (r *Report) WriteJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(map[string]any{"findings": r.findings, "failures": r.count(levelFailure), "warnings": r.count(levelWarning)})
}

// WriteText writes the report for people.
func (r *Report) WriteText(w io.Writer) error {
	var b strings.Builder
	labels := map[string]string{levelOK: "ok", levelWarning: "WARN", levelFailure: "FAIL"}
	line := func(label, check, text string) {
		fmt.Fprintf(&b, "%-5s %-13s %s\n", label, check, strings.ReplaceAll(printable(text), "\n", "\n"+strings.Repeat(" ", 20)))
	}
	gateway := ""
	for _, f := range r.findings {
		if f.Gateway != gateway {
			if gateway = f.Gateway; b.Len() > 0 {
				b.WriteString("\n")
			}
			fmt.Fprintf(&b, "The gateway for %s\n", printable(gateway))
		}
		if line(labels[f.Level], f.Check, f.Text); f.Fix != "" {
			line("", "", "To do: "+f.Fix)
		}
	}
	fmt.Fprintf(&b, "\nFailures: %d. Warnings: %d.\n", r.count(levelFailure), r.count(levelWarning))
	_, err := io.WriteString(w, b.String())
	return err
}

// printable keeps a server's words from steering the terminal.
func printable(text string) string {
	return strings.Map(func(c rune) rune {
		if c != '\n' && !unicode.IsPrint(c) {
			return ' '
		}
		return c
	}, text)
}
