// Package textfile reads text as editors and shells save it. Notepad adds a
// byte-order mark, and PowerShell writes UTF-16.
package textfile

import (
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
