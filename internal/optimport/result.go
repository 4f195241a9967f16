package optimport

import (
	"bytes"
	"crypto/sha256"
	"encoding/csv"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
)

// The byte-order mark has Excel read the file as UTF-8.
const resultHeader = "\uFEFFline,outcome,detail,mark,eid,family,given,birth_date\n"

// markFormat begins each mark. It changes whenever a row's mark would, as when
// its body is built in another way.
const markFormat = "v1-"

// createResult overwrites nothing but the result of an earlier run. It leaves that
// in place, so that a run that is killed does not lose it.
func createResult(path string, input os.FileInfo) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && os.SameFile(info, input) {
		return nil, fmt.Errorf("the result file %s is the list itself; name another with --result", path)
	} else if err == nil && info.Mode().IsRegular() && info.Size() > 0 && !isResult(path) {
		return nil, fmt.Errorf("%s exists and is not the result of an import; name another file with --result", path)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("%w; name another file with --result", err)
	}
	return f, nil
}

// replaceResult also takes a pipe or a device.
func replaceResult(f *os.File, rows []*row) error {
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		_ = f.Chmod(0o600) // some file systems have no modes
		if err := f.Truncate(0); err != nil {
			return err
		}
	}
	return writeResult(f, rows)
}

// marksDone are those of the rows that an earlier result shows as opted out.
func marksDone(path string) (map[string]bool, error) {
	if info, _ := os.Stat(path); info == nil || !info.Mode().IsRegular() || !isResult(path) { // createResult reports a bad path
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	done := map[string]bool{}
	for r := range records(string(text), ',') {
		c := r.cells
		if len(c) < 4 || c[1] != optedOut && c[1] != already {
			continue
		}
		if !strings.HasPrefix(c[3], markFormat) {
			return nil, fmt.Errorf("%s has a mark on line %d that this version cannot read; "+
				"use the version that wrote it, or remove the file to send every row again", path, r.line)
		}
		done[c[3]] = true
	}
	return done, nil
}

// passOver keeps a second run from opting out someone who has opted back in. A
// mark covers the gateway, the line and all that is sent, since passing over a
// namesake, or a person's renewed opt-out, would leave their data shared.
func passOver(rows []*row, url string, done map[string]bool) (count int) {
	for _, r := range rows {
		if r.outcome != "" {
			continue
		}
		sum := sha256.Sum256(fmt.Appendf(nil, "%s\n%d\n%s", url, r.line, r.body()))
		if r.mark = fmt.Sprintf("%s%x", markFormat, sum[:12]); done[r.mark] {
			r.outcome, r.detail = already, "An earlier run did this row. It was not sent again, and an opt-in since then stands."
			count++
		}
	}
	return count
}

func isResult(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	start, _ := io.ReadAll(io.LimitReader(f, int64(len(resultHeader)))) // what cannot be read does not match
	return bytes.Equal(start, []byte(resultHeader))
}

func writeResult(to io.Writer, rows []*row) error {
	if _, err := io.WriteString(to, resultHeader); err != nil {
		return err
	}
	w := csv.NewWriter(to)
	for _, r := range rows {
		if err := w.Write([]string{strconv.Itoa(r.line), r.outcome, inert(r.detail), r.mark, inert(r.eid), inert(r.family), inert(r.given), inert(r.born)}); err != nil {
			return err
		}
	}
	w.Flush()
	return w.Error()
}

// inert puts an apostrophe before whatever could begin a formula: at the start,
// and after a separator, where a spreadsheet in another locale would split the cell.
func inert(cell string) string {
	var safe strings.Builder
	atStart := true
	for _, r := range cell {
		if unicode.IsControl(r) {
			r = ' '
		}
		if atStart && strings.ContainsRune("=+-@＝＋－＠", r) {
			safe.WriteByte('\'')
		}
		safe.WriteRune(r)
		atStart = strings.ContainsRune(",;|", r) || atStart && (unicode.IsSpace(r) || r == '"')
	}
	return safe.String()
}
