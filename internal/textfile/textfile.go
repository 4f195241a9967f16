// Package textfile reads text as editors and shells save it. Notepad adds a
// byte-order mark, and PowerShell writes UTF-16.
package textfile

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns the text in UTF-8, without a byte-order mark.
func Decode(saved []byte) []byte {
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), saved) // what is not text becomes U+FFFD
	return text
}

// Read returns a file's text, as Decode does.
func Read(path string) ([]byte, error) {
	saved, err := os.ReadFile(path)
	return Decode(saved), err
}

// ReadAtMost is Read for a file that must not be larger than limit bytes.
func ReadAtMost(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	saved, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if len(saved) > limit {
		return nil, fmt.Errorf("the file is larger than %d bytes", limit)
	}
	return Decode(saved), err
}
