package label

import (
	"math/bits"
	"strings"

	"github.com/tidwall/gjson"
)

// sighted says which closer looks a resource needs.
type sighted struct{ security, code, attachment bool }

// skim passes once over the strings of valid JSON, without following its
// structure. It labels the words, and notes what else is worth a closer look.
func (s *Service) skim(raw string, l *Labels) (seen sighted) {
	var name string     // of the latest member
	var searched string // a concept's text most often repeats its display
	for i := 0; ; {
		for i < len(raw) && raw[i] != '"' {
			i++
		}
		end, escaped := stringEnd(raw, i+1)
		if end >= len(raw) {
			return seen
		}
		text := raw[i+1 : end]
		if escaped {
			text = unescape(raw[i : end+1])
		}
		if i = skipSpace(raw, end+1); i < len(raw) && raw[i] == ':' {
			switch name = text; name {
			case "security":
				seen.security = true
			case "code":
				// Some servers write a numeric code as a number.
				next := skipSpace(raw, i+1)
				seen.code = seen.code || next < len(raw) && raw[next]-'0' <= 9
			case "attachment", "presentedForm", "contentAttachment", "valueAttachment", "sourceAttachment":
				seen.attachment = true
			}
			continue
		}
		switch name {
		case "code":
			seen.code = seen.code || s.mayLabel(text)
		case "system", "url", "reference", "id", "resourceType", "status", "profile", "versionId", "lastUpdated",
			"effectiveDateTime", "issued", "start", "end", "data", "hash", "valueBase64Binary", "family", "given":
		default:
			if text != searched {
				s.phrases.search(text, l)
				searched = text
			}
		}
	}
}

// unescape decodes a JSON string. Every narrative has escaped quotes, and most have no other escape.
func unescape(quoted string) string {
	if text := strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`); !strings.Contains(text, `\`) {
		return text
	}
	return gjson.Parse(quoted).Str
}

func skipSpace(raw string, i int) int {
	for i < len(raw) && raw[i] <= ' ' {
		i++
	}
	return i
}

// stringEnd finds the closing quote, eight bytes at a time.
func stringEnd(raw string, i int) (end int, escaped bool) {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	for i < len(raw) {
		if i+8 <= len(raw) {
			b := raw[i : i+8]
			word := uint64(b[0]) | uint64(b[1])<<8 | uint64(b[2])<<16 | uint64(b[3])<<24 |
				uint64(b[4])<<32 | uint64(b[5])<<40 | uint64(b[6])<<48 | uint64(b[7])<<56
			stops := ((word ^ ones*'"' - ones) | (word ^ ones*'\\' - ones)) &^ word & highs
			if stops == 0 {
				i += 8
				continue
			}
			i += bits.TrailingZeros64(stops) >> 3
		}
		switch raw[i] {
		case '"':
			return i, escaped
		case '\\':
			escaped = true
			i++
		}
		i++
	}
	return len(raw), escaped
}
