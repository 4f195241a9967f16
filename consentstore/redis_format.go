package consentstore

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// redisFormat is in every key. A release that stores anything differently, the
// phrases below included, takes the next one and builds its own index.
const redisFormat = "v1"

// The whole index is one hash. A field costs Redis some 60 bytes, and an opt-out
// has a dozen keys, so most keys get no field of their own.
//
//	#HASH   a cell: items, each a Record after three bytes of length
//	@NUMBER a bucket: pointers, each 5 bytes of a key's hash and a cell's 4
//
// A Record is in the cell of its first Patient key, its home. The cell of each
// other Patient key has an excerpt, so one HMGET answers for any Patients. Its
// other keys and its id point to its home. Hashes only say where to look: an
// item holds its keys in full, and every answer is checked against them.
//
// The fields with names are listed with the scripts.
const (
	cellPrefix = "#"
	cellSize   = len(cellPrefix) + 4
	maxItem    = 1<<24 - 1
)

var errDamaged = errors.New("the index holds a damaged record; delete its key from Redis to rebuild it")

// hasCell is true of the keys that nearly every look-up asks for.
func hasCell(key string) bool { return strings.HasPrefix(key, "Patient/") }

func appendCell(b []byte, key string) []byte {
	return binary.BigEndian.AppendUint32(append(b, cellPrefix...), uint32(xxhash.Sum64String(key)))
}

func cellOf(key string) string { return string(appendCell(make([]byte, 0, cellSize), key)) }

func appendHash(b []byte, key string) []byte {
	sum := xxhash.Sum64String(key)
	return append(binary.BigEndian.AppendUint32(b, uint32(sum>>32)), byte(sum))
}

// idKey is the key under which a Record is found by its id.
func idKey(id string) string { return "\x00id:" + id }

// layout is all that a Record puts in the hash.
type layout struct {
	// items are each a cell's field and an item, the home first.
	items    []string
	pointers []string
}

func layOut(r Record) layout {
	keys, home := r.Keys(), cellOf(idKey(r.ID))
	if i := slices.IndexFunc(keys, hasCell); i >= 0 {
		home = cellOf(keys[i])
	}
	l := layout{items: []string{home + encode(r, false)}, pointers: make([]string, 0, len(keys)+1)}
	for i, key := range append(keys, idKey(r.ID)) {
		if !hasCell(key) {
			l.pointers = append(l.pointers, string(append(appendHash(make([]byte, 0, 9), key), home[1:]...)))
		} else if cell := cellOf(key); cell != home {
			excerpt := Record{ID: r.ID, Terms: r.Terms, Base: r.Base, Joined: []string{key}}
			if i < len(r.Subject)+len(r.Named) {
				excerpt.Named, excerpt.Joined = excerpt.Joined, nil
			}
			l.items = append(l.items, cell+encode(excerpt, true))
		}
	}
	return l
}

const (
	flagExcerpt = 1 << iota
	flagDeleted
)

// encode puts first what a look-up needs.
func encode(r Record, excerpt bool) string {
	b := make([]byte, 4, 256)
	if excerpt {
		b[3] |= flagExcerpt
	}
	if r.Version.Deleted {
		b[3] |= flagDeleted
	}
	b = pack(pack(pack(b, r.ID), r.Terms), r.Base)
	for _, keys := range [][]string{r.Subject, r.Named, r.Joined, r.Apart} {
		b = binary.AppendUvarint(b, uint64(len(keys)))
		for _, key := range keys {
			b = pack(b, key)
		}
	}
	for _, n := range []int64{r.Version.Number, r.Version.Updated, r.Decided} {
		b = binary.AppendUvarint(b, uint64(n))
	}
	b[0], b[1], b[2] = byte(len(b)>>16), byte(len(b)>>8), byte(len(b))
	return string(b)
}

// phrases are how the texts of a plain opt-out begin. The last that fits is used.
var phrases = [...]string{
	"", "~", "Patient/", "http://", "https://", "urn:", "urn:oid:", "urn:oid:2.16.840.1.113883.",
	"urn:consentgate:request|", "http://hl7.org/fhir/sid/", "http://hl7.org/fhir/sid/us-ssn|",
	"https://api.crisphealth.org/definitions/identifier/",
	"https://api.crisphealth.org/definitions/identifier/eid|",
	"https://api.crisphealth.org/definitions/identifier/smrn|OPTOUT^",
	`{"category":["http://loinc.org|59284-0"],`,
	`{"category":["http://loinc.org|59284-0"],"provision":{"type":"deny"}}`,
}

// A packed text is one byte for its phrase and form, and then the rest of it.
const (
	formEmpty  = iota << 5
	formPlain  // a length and the bytes
	formUUID   // as formPlain, and then the 16 bytes of the UUID that ends the text
	formDigest // the 8 bytes that 11 letters of base64url stand for
	formBase64 // a length and the bytes that base64url stands for

	phraseMask = 1<<5 - 1
)

var base64url = base64.RawURLEncoding.Strict()

func pack(b []byte, text string) []byte {
	phrase := len(phrases) - 1
	for !strings.HasPrefix(text, phrases[phrase]) {
		phrase--
	}
	text = text[len(phrases[phrase]):]
	sized := func(form int, rest []byte) []byte {
		return append(binary.AppendUvarint(append(b, byte(phrase|form)), uint64(len(rest))), rest...)
	}
	if text == "" {
		return append(b, byte(phrase|formEmpty))
	}
	var space [48]byte
	if cut := len(text) - 36; cut >= 0 {
		if uuid, ok := appendUUID(space[:0], text[cut:]); ok {
			return append(sized(formUUID, []byte(text[:cut])), uuid...)
		}
	}
	if len(text) <= 64 {
		// The decoder skips line ends, which the length gives away.
		raw, err := base64url.AppendDecode(space[:0], []byte(text))
		if err == nil && base64url.EncodedLen(len(raw)) == len(text) {
			if len(raw) == 8 {
				return append(append(b, byte(phrase|formDigest)), raw...)
			}
			return sized(formBase64, raw)
		}
	}
	return sized(formPlain, []byte(text))
}

// appendUUID takes a UUID in lower case only, since that is how it is spelt again.
func appendUUID(b []byte, text string) ([]byte, bool) {
	for i := 0; i < len(text); i += 2 {
		if i == 8 || i == 13 || i == 18 || i == 23 {
			if text[i] != '-' {
				return nil, false
			}
			i++
		}
		high, low := nibble(text[i]), nibble(text[i+1])
		if high|low > 15 {
			return nil, false
		}
		b = append(b, high<<4|low)
	}
	return b, true
}

func nibble(c byte) byte {
	switch {
	case '0' <= c && c <= '9':
		return c - '0'
	case 'a' <= c && c <= 'f':
		return c - 'a' + 10
	}
	return 0xff
}

// unpack takes what reader.packed returned.
func unpack(packed string) string {
	r := reader{rest: packed}
	head := r.byte()
	phrase := phrases[int(head&phraseMask)%len(phrases)]
	b := append(make([]byte, 0, 128), phrase...)
	switch head &^ phraseMask {
	case formPlain:
		return phrase + r.take(r.number())
	case formUUID:
		b = append(b, r.take(r.number())...)
		for _, n := range [...]uint64{4, 2, 2, 2, 6} {
			b = append(hex.AppendEncode(b, []byte(r.take(n))), '-')
		}
		return string(b[:len(b)-1])
	case formDigest:
		return string(base64url.AppendEncode(b, []byte(r.take(8))))
	case formBase64:
		return string(base64url.AppendEncode(b, []byte(r.take(r.number()))))
	}
	return phrase
}

// A reader gives zeros once it has met damage.
type reader struct {
	rest    string
	damaged bool
}

func (r *reader) take(n uint64) (taken string) {
	if r.damaged = r.damaged || n > uint64(len(r.rest)); r.damaged {
		return ""
	}
	taken, r.rest = r.rest[:n], r.rest[n:]
	return taken
}

func (r *reader) byte() byte {
	if b := r.take(1); b != "" {
		return b[0]
	}
	return 0
}

func (r *reader) number() (n uint64) {
	for shift := 0; ; shift += 7 {
		b := r.byte()
		if n |= uint64(b&0x7f) << shift; b < 0x80 {
			return n
		}
	}
}

// packed returns the next text without unpacking it.
func (r *reader) packed() string {
	from := r.rest
	head := r.byte()
	switch head &^ phraseMask {
	case formEmpty:
	case formPlain, formBase64:
		r.take(r.number())
	case formUUID:
		r.take(r.number())
		r.take(16)
	case formDigest:
		r.take(8)
	default:
		r.damaged = true
	}
	r.damaged = r.damaged || int(head&phraseMask) >= len(phrases)
	return from[:len(from)-len(r.rest)]
}

// An item is read as far as its keys. Its texts are still packed.
type item struct {
	flags           byte
	id, terms, base string
	reader
}

// eachItem fails if the cell is damaged, or as much of an item as visit read.
func eachItem(cell string, visit func(item) (damaged bool)) error {
	for r := (reader{rest: cell}); r.rest != ""; {
		size := uint64(r.byte())<<16 | uint64(r.byte())<<8 | uint64(r.byte())
		it := item{reader: reader{rest: r.take(size - 3)}}
		it.flags, it.id, it.terms, it.base = it.byte(), it.packed(), it.packed(), it.packed()
		if it.damaged || visit(it) {
			return errDamaged
		}
	}
	return nil
}

// consentsIn returns the Consents of a cell that cover a key, in order of their ids.
func consentsIn(cell, key string) (consents []Consent, err error) {
	wanted := string(pack(make([]byte, 0, 128), key))
	err = eachItem(cell, func(it item) bool {
		for list := range 3 {
			for n := it.number(); n > 0 && !it.damaged; n-- {
				if it.packed() == wanted {
					consents = append(consents, Consent{ID: unpack(it.id), Terms: unpack(it.terms), Named: list < 2, Base: unpack(it.base)})
					return false
				}
			}
		}
		return it.damaged
	})
	slices.SortFunc(consents, func(a, b Consent) int { return strings.Compare(a.ID, b.ID) })
	return consents, err
}

// findRecord returns a Record from the cells that its id points to.
func findRecord(cells, id string) (r Record, found bool, err error) {
	wanted := string(pack(make([]byte, 0, 64), id))
	err = eachItem(cells, func(it item) bool {
		if it.id != wanted || it.flags&flagExcerpt != 0 {
			return false
		}
		r, found = Record{ID: id, Terms: unpack(it.terms), Base: unpack(it.base)}, true
		for _, keys := range []*[]string{&r.Subject, &r.Named, &r.Joined, &r.Apart} {
			for n := it.number(); n > 0 && !it.damaged; n-- {
				*keys = append(*keys, unpack(it.packed()))
			}
		}
		r.Version, r.Decided = Version{int64(it.number()), int64(it.number()), it.flags&flagDeleted != 0}, int64(it.number())
		return it.damaged
	})
	return r, found, err
}
