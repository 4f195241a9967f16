// Package textfile reads text as editors and shells save it. Notepad adds a
// byte-order mark, and PowerShell writes UTF-16.
package textfile

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode returns the text in UTF-8, without a byte-order mark.
func Decode(saved []byte) []byte {
	text, _ := Unicode(saved)
	return text
}

// Unicode is Decode, and reports whether the first bytes showed the encoding: by a
// byte-order mark, or by the zeros of UTF-16 without one. Other text is left as it is.
func Unicode(saved []byte) (text []byte, shown bool) {
	var start [4]byte
	whole := copy(start[:], saved) == len(start)
	var charset encoding.Encoding
	switch {
	case string(start[:3]) == "\uFEFF":
		return saved[3:], true
	case whole && (string(start[:]) == "\xFF\xFE\x00\x00" || string(start[:]) == "\x00\x00\xFE\xFF"):
		charset = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case string(start[:2]) == "\xFF\xFE" || whole && start[1]|start[3] == 0:
		charset = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case string(start[:2]) == "\xFE\xFF" || whole && start[0]|start[2] == 0:
		charset = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return saved, false
	}
	text, _ = charset.NewDecoder().Bytes(saved) // what is not text becomes U+FFFD
	return text, true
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
