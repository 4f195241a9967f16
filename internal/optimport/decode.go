package optimport

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"github.com/consentgate/consentgate/internal/textfile"
)

// Joined files have a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
var tidy = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "", "\u200B", "", "\x1a", "", "’", "'")

// fence is a line around a list that was copied out of Markdown.
var fence = regexp.MustCompile("(?m)^```\\w*$")

func (l *list) decode(raw []byte) (string, error) {
	start := string(raw[:min(len(raw), 4)])
	if start == "PK\x03\x04" || start == "\xD0\xCF\x11\xE0" {
		return "", errors.New("the file is a workbook or an archive; save the sheet as CSV UTF-8")
	}
	var err error
	var charset encoding.Encoding
	raw, shown := textfile.Unicode(raw)
	switch {
	case shown, l.Encoding == "" && utf8.Valid(raw):
		charset = unicode.UTF8
	case l.Encoding != "":
		charset, err = named(l.Encoding)
	default:
		charset, err = l.western(raw)
	}
	if err != nil {
		return "", err
	}
	if raw, err = charset.NewDecoder().Bytes(raw); err != nil {
		return "", err
	}
	text := fence.ReplaceAllString(norm.NFC.String(tidy.Replace(string(raw))), "")
	if strings.TrimSpace(text) == "" {
		return "", errors.New("the file is empty")
	}
	if strings.Contains(text, "\x00") {
		return "", errors.New("the file is not text; it must be CSV or NDJSON")
	}
	return text, nil
}

func named(name string) (encoding.Encoding, error) {
	if charset, err := htmlindex.Get(name); err == nil {
		return charset, nil
	}
	if charset, _ := ianaindex.IANA.Encoding(name); charset != nil {
		return charset, nil
	}
	return nil, fmt.Errorf("--encoding %q is not known; it takes names such as utf-8, windows-1252, macintosh and cp850", name)
}

var (
	foreignWord = regexp.MustCompile(`[A-Za-z]*[^\x00-\x7F]+[A-Za-z]*`)
	// unwestern is what other code pages look like when they are read as Windows-1252.
	unwestern = regexp.MustCompile(`[^\x00-\x7FÀ-ÖØ-öø-ÿ‘’“”–—€°ºª\x{A0}]|[À-ÿ]{3}|[a-z][À-Þ]|\pL[‘“”–—]\pL|[a-z]’[a-rt-z]`)
)

// western takes a file that is not UTF-8 as Excel's plain CSV, if it reads well
// that way, and says so. A garbled name would opt out a new, wrong person.
func (l *list) western(raw []byte) (encoding.Encoding, error) {
	number, example := 0, ""
	for line := range bytes.Lines(raw) {
		number++
		text, _ := charmap.Windows1252.NewDecoder().Bytes(line) // every byte decodes
		if bytes.Equal(text, line) {
			continue
		}
		if at := unwestern.FindIndex(text); at != nil || utf8.Valid(line) {
			return nil, fmt.Errorf("the file is not all UTF-8, and line %d does not read as Windows-1252 (%.40q); "+
				"save it as CSV UTF-8, or give --encoding, such as macintosh, cp850 or windows-1250", number, foreignWord.Find(text))
		}
		if example == "" {
			example = fmt.Sprintf("line %d has %.40q", number, foreignWord.Find(text))
		}
	}
	l.note("Read as Windows-1252: %s. If that is wrong, give --encoding.", example)
	return charmap.Windows1252, nil
}
