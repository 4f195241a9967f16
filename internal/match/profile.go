package match

import (
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// A profile is Demographics with spelling, punctuation and placeholders taken out.
type profile struct {
	names       []name
	nameless    bool // a name is a placeholder, such as Unknown
	middle      string
	generation  string
	born        string // digits
	sex         string
	twin        bool
	birthOrder  int
	ssns        []string
	identifiers []Identifier // of other systems
	contacts    []string
	places      []place
}

// A name is one first name with one family name, each as its words.
type name struct{ given, family []string }

type place struct {
	number, unit string
	streets      []string
	city, postal string
}

const maxNames, maxPlaces = 12, 8

func newProfile(d Demographics) *profile {
	p := &profile{born: digits(d.BirthDate), twin: d.MultipleBirth || d.BirthOrder > 0, birthOrder: d.BirthOrder}
	if d.Gender == "male" || d.Gender == "female" {
		p.sex = d.Gender
	}
	p.readNames(d.Names)
	for _, id := range d.Identifiers {
		if number := digits(id.Value); isSSN(id.System) && !placeholder(number) {
			p.ssns = append(p.ssns, number)
		} else if !isSSN(id.System) && id.System != "" && !placeholder(strings.Join(words(id.Value), "")) {
			p.identifiers = append(p.identifiers, id)
		}
	}
	for _, t := range d.Telecoms {
		number, _, _ := strings.Cut(strings.ToLower(t.Value), "x")
		if number = digits(number); strings.Contains(t.Value, "@") {
			p.contacts = append(p.contacts, strings.ToLower(t.Value))
		} else if number = number[max(0, len(number)-10):]; len(number) >= 7 && !placeholder(number) {
			p.contacts = append(p.contacts, number)
		}
	}
	for _, a := range d.Addresses[:min(len(d.Addresses), maxPlaces)] {
		p.places = append(p.places, newPlace(a))
	}
	return p
}

// readNames completes a name that lacks a part, as a maiden name or a nickname
// often does, with that part of the others.
func (p *profile) readNames(names []Name) {
	var all []name
	var whole name
	for _, n := range names {
		given, family := p.nameWords(strings.Join(n.Given[:min(1, len(n.Given))], "")), p.nameWords(n.Family)
		if len(n.Given) > 1 && p.middle == "" {
			p.middle = strings.Join(p.nameWords(n.Given[1]), "")
		}
		for _, suffix := range n.Suffix {
			if g := generation(suffix); g != "" {
				p.generation = g
			}
		}
		if whole.given == nil {
			whole.given = given
		}
		if whole.family == nil {
			whole.family = family
		}
		if given != nil || family != nil {
			all = append(all, name{given, family})
		}
	}
	for _, n := range all[:min(len(all), maxNames)] {
		if n.given == nil {
			n.given = whole.given
		}
		if n.family == nil {
			n.family = whole.family
		}
		p.names = append(p.names, n)
	}
}

// nameWords also notes a Jr or Sr that was typed into a name.
func (p *profile) nameWords(text string) []string {
	all := words(text)
	if last := len(all) - 1; last > 0 && generation(all[last]) != "" {
		p.generation, all = generation(all[last]), all[:last]
	}
	if len(all) == 0 || slices.Contains(unnamed, strings.Join(all, "")) {
		p.nameless = p.nameless || len(all) > 0
		return nil
	}
	return all
}

var unnamed = strings.Fields("unknown unk none anonymous anon baby babyboy babygirl infant newborn")

func generation(suffix string) string {
	return generations[strings.Join(words(suffix), "")]
}

var generations = map[string]string{
	"sr": "1", "senior": "1", "jr": "2", "junior": "2", "ii": "2", "2nd": "2", "iii": "3", "3rd": "3", "iv": "4", "4th": "4",
}

func newPlace(a Address) place {
	postal, _, _ := strings.Cut(a.PostalCode, "-")
	p := place{city: strings.Join(words(a.City), ""), postal: strings.Join(words(postal), "")}
	if len(p.postal) == 9 && digits(p.postal) == p.postal {
		p.postal = p.postal[:5]
	}
	p.postal = strings.TrimLeft(p.postal, "0") // spreadsheets drop them
	for _, line := range a.Lines[:min(len(a.Lines), 4)] {
		street, all := "", words(strings.ReplaceAll(line, "#", " apt "))
		for i := 0; i < len(all); i++ {
			switch word := all[i]; {
			case slices.Contains(unitWords, word) && i+1 < len(all) && (digits(all[i+1]) != "" || len(all[i+1]) == 1):
				i++
				p.unit = all[i]
			case p.number == "" && digits(word) == word:
				p.number = strings.TrimLeft(word, "0")
			case streetWords[word] != "":
				street += streetWords[word]
			default:
				street += word
			}
		}
		if street != "" && street != "homeless" && !slices.Contains(unnamed, street) {
			p.streets = append(p.streets, street)
		}
	}
	return p
}

var unitWords = strings.Fields("apt apartment unit suite ste flat room")

var streetWords = map[string]string{
	"street": "st", "avenue": "ave", "av": "ave", "road": "rd", "drive": "dr", "lane": "ln", "boulevard": "blvd",
	"court": "ct", "place": "pl", "circle": "cir", "terrace": "ter", "highway": "hwy", "parkway": "pkwy", "square": "sq",
	"crescent": "cres", "trail": "trl", "mount": "mt", "north": "n", "south": "s", "east": "e", "west": "w",
	"northeast": "ne", "northwest": "nw", "southeast": "se", "southwest": "sw",
}

// Letters that Unicode does not take apart into a base and an accent.
var plainLetters = strings.NewReplacer("ß", "ss", "æ", "ae", "œ", "oe", "ø", "o", "ł", "l", "đ", "d", "ð", "d", "þ", "th", "ı", "i")

// words splits text into lower-case words without accents or apostrophes.
func words(text string) []string {
	if strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII }) {
		text = plainLetters.Replace(strings.ToLower(norm.NFKD.String(text)))
	} else {
		text = strings.ToLower(text)
	}
	return strings.Fields(strings.Map(func(r rune) rune {
		switch {
		case 'a' <= r && r <= 'z', '0' <= r && r <= '9':
			return r
		case r >= 0x300 && r <= 0x36f, unicode.Is(unicode.Cf, r), strings.ContainsRune("'’`ʼʻ", r):
			return -1
		case unicode.IsLetter(r), unicode.IsDigit(r), unicode.IsMark(r):
			return r
		}
		return ' '
	}, text))
}

func digits(text string) string {
	return strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, text)
}

func isSSN(system string) bool {
	return system == SSNSystem || system == "urn:oid:2.16.840.1.113883.4.1"
}

// placeholder reports what clerks type when they have no number.
func placeholder(value string) bool {
	return value == "" || len(value) > 3 && strings.Trim(value, value[:1]) == "" || value == "na" || slices.Contains(unnamed, value)
}
