package optimport

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	"github.com/consentgate/consentgate/internal/match"
)

// fields are the cells of a row, by what they mean.
type fields map[column][]string

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

var placeholders = []string{"n/a", "na", "#n/a", "null", "none", "nan", "unknown", `\n`, "-", "--", "–", "—", "?"}

func (f fields) add(c column, cell string) {
	cell = squeeze(width.Fold.String(cell))
	// These are the two ways to have a spreadsheet keep a number as text.
	if inner, ok := strings.CutPrefix(cell, `="`); ok && strings.HasSuffix(inner, `"`) {
		cell = inner[:len(inner)-1]
	}
	isName := c == colGiven || c == colFamily || c == colName // Na and Null are names
	if !isName {
		cell = strings.TrimPrefix(cell, "'")
	}
	if c != "" && (isName || !slices.Contains(placeholders, strings.ToLower(cell))) {
		f[c] = append(f[c], cell)
	} else if c != "" {
		f[c] = append(f[c], "")
	}
}

func (f fields) all(c column) []string {
	return slices.DeleteFunc(slices.Clone(f[c]), func(cell string) bool { return cell == "" })
}

func (f fields) one(c column) string { return cmp.Or(f[c]...) }

var (
	rounded     = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$`)
	wholeNumber = regexp.MustCompile(`^(\d+|\d{1,3}(?:[,. ']\d{3})+)(?:[.,]00?)?$`)
	notDigits   = regexp.MustCompile(`\D`)
)

// number undoes a spreadsheet's or a data frame's formatting of an identifier.
func number(cell string) string {
	if m := wholeNumber.FindStringSubmatch(cell); m != nil {
		return notDigits.ReplaceAllString(m[1], "")
	}
	return cell
}

// padded restores up to two leading zeros, which spreadsheets drop.
func padded(cell string, length int) string {
	if lost := length - len(cell); lost > 0 && lost <= 2 && !notDigits.MatchString(cell) {
		return "00"[:lost] + cell
	}
	return cell
}

// add makes a row's Patient. An EID wins, so nothing else is sent with one.
func (l *list) add(r *row, f fields) {
	l.rows = append(l.rows, r)
	name := f.name()
	r.eid, r.family, r.given, r.born = number(f.one(colEID)), name.Family, strings.Join(name.Given, " "), f.one(colBorn)
	if _, asked := f[colChoice]; asked {
		r.choose(f.one(colChoice))
	}
	r.require()
	if r.eid != "" {
		if r.check(colEID, r.eid); rounded.MatchString(r.eid) {
			r.refuse("A spreadsheet has rounded the EID. Format the column as text, and export it again.")
		}
		r.patient = match.Demographics{Identifiers: []match.Identifier{{System: l.EIDSystem, Value: r.eid}}}.Patient()
		return
	}
	for _, c := range []column{colFamily, colGiven, colName, colMiddle, colFormer, colSuffix, colMRN, colStreet, colCity, colState, colZIP, colPostal, colCountry, colPhone, colEmail} {
		for _, cell := range f[c] {
			r.check(c, cell)
		}
	}
	d := match.Demographics{Names: []match.Name{name}, Gender: r.gender(f.one(colGender))}
	if former := f.one(colFormer); former != "" {
		d.Names = append(d.Names, match.Name{Use: "old", Family: former, Given: name.Given})
	}
	if ssn := r.ssn(f.one(colSSN)); ssn != "" {
		d.Identifiers = append(d.Identifiers, match.Identifier{System: match.SSNSystem, Value: ssn})
	}
	if mrn := number(f.one(colMRN)); mrn != "" && l.MRNSystem != "" && !rounded.MatchString(mrn) {
		d.Identifiers = append(d.Identifiers, match.Identifier{System: l.MRNSystem, Value: mrn})
	}
	a := match.Address{
		Lines: f.all(colStreet), City: f.one(colCity), State: f.one(colState), Country: f.one(colCountry),
		PostalCode: cmp.Or(padded(number(f.one(colZIP)), 5), number(f.one(colPostal))),
	}
	if len(a.Lines) > 0 || a.City+a.State+a.PostalCode != "" {
		d.Addresses = []match.Address{a}
	}
	for _, c := range []column{colPhone, colEmail} {
		for _, value := range slices.DeleteFunc(f.all(c), rounded.MatchString) {
			d.Telecoms = append(d.Telecoms, match.Telecom{System: string(c), Value: number(value)})
		}
	}
	r.patient = d.Patient()
}

func (f fields) name() match.Name {
	name := match.Name{Family: f.one(colFamily), Given: f.all(colGiven)}
	if whole := f.one(colName); name.Family == "" && len(name.Given) == 0 && whole != "" {
		name = match.ParseName(whole)
	}
	if len(name.Given) > 0 {
		name.Given = append(name.Given, f.all(colMiddle)...)
	}
	name.Suffix = append(name.Suffix, f.all(colSuffix)...)
	return name
}

func (r *row) check(c column, cell string) {
	switch {
	case len(cell) > match.MaxText:
		r.refuse("The %s is longer than the limit of %d bytes.", c, match.MaxText)
	case strings.ContainsFunc(cell, func(r rune) bool { return unicode.IsControl(r) || r == unicode.ReplacementChar }):
		r.refuse("The %s holds a control character, or one that was lost in another encoding.", c)
	}
}

// choose reads the column of a list that also holds people who did not opt out.
func (r *row) choose(cell string) {
	r.chosen = true
	switch strings.NewReplacer(" ", "", "-", "", "_", "").Replace(strings.ToLower(number(cell))) {
	case "y", "yes", "t", "true", "1", "x", "out", "optout", "optedout":
	case "n", "no", "f", "false", "0", "in", "optin", "optedin":
		if r.outcome == "" {
			r.outcome, r.detail = skipped, "The opt-out column says no."
		}
	default:
		r.refuse("The opt-out column says %.40q, which is neither yes nor no.", cell)
	}
}

func (r *row) gender(cell string) string {
	switch strings.ToLower(strings.TrimSuffix(cell, ".")) {
	case "m", "male", "man":
		return "male"
	case "f", "female", "woman":
		return "female"
	case "o", "x", "other", "nonbinary", "non-binary":
		return "other"
	case "", "u", "un", "unk":
	default:
		r.refuse("The sex %.40q is none of M, F, other and unknown.", cell)
	}
	return "unknown"
}

// ssn leaves out a number that is no SSN, which is no reason to lose an opt-out.
func (r *row) ssn(cell string) string {
	digits := notDigits.ReplaceAllString(padded(number(cell), 9), "")
	if (len(digits) == 9 || len(digits) == 4) && !rounded.MatchString(cell) {
		return digits
	}
	if cell != "" && r.outcome == "" {
		r.detail = "The SSN was left out: it is neither nine digits nor the last four."
	}
	return ""
}
