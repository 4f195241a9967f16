package label

import (
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/scan"
	"github.com/consentgate/consentgate/internal/terms"
)

var normal, restricted = terms.Level("N"), terms.Level("R")

// Labels are a resource's security labels.
type Labels struct {
	// Codes are all but the confidentiality.
	Codes []terms.Coding
	// Doubt is true when there may be more: a label could not be read, or a
	// resource that this one inherits from could not be found.
	Doubt bool

	level int // 0 when none is stated
}

// Level is the confidentiality, as terms.Level ranks it. With none stated it
// is R when there is a sensitivity label, and else N.
func (l Labels) Level() int {
	switch {
	case l.level != 0:
		return l.level
	case slices.ContainsFunc(l.Codes, isSensitivity):
		return restricted
	}
	return normal
}

// Has reports whether there is this label, or one below it in the ActCode hierarchy.
func (l Labels) Has(wanted terms.Coding) bool {
	return slices.ContainsFunc(l.Codes, func(c terms.Coding) bool {
		return c == wanted ||
			c.System == terms.ActCode && wanted.System == terms.ActCode && slices.Contains(sensitivities[c.Code], wanted.Code)
	})
}

// Inherit takes on another resource's sensitivity, and its confidentiality if that is above normal.
func (l *Labels) Inherit(from Labels) {
	level := l.Level()
	l.Doubt = l.Doubt || from.Doubt
	for _, c := range from.Codes {
		if isSensitivity(c) || c.System != terms.ActReason && from.Level() > normal {
			l.add(c)
		}
	}
	if from.Level() > normal {
		level = max(level, from.Level())
	}
	l.level = level
}

// raise adds what the service found. It never lowers the confidentiality.
func (l *Labels) raise(found []terms.Coding) {
	for _, c := range found {
		l.level = max(l.level, restricted)
		l.add(c)
	}
}

func (l *Labels) add(c terms.Coding) {
	switch {
	case c.System == terms.Confidentiality:
		l.level = max(l.level, terms.Level(c.Code))
		l.Doubt = l.Doubt || terms.Level(c.Code) == 0
	case c.System == "" || c.Code == "":
		l.Doubt = true
	case !slices.Contains(l.Codes, c):
		l.Codes = append(l.Codes, c)
	}
}

// carriedWithin returns the labels in meta.security, of a resource and of those inside it.
func carriedWithin(r scan.Resource) Labels {
	l := Carried(r)
	for inner := range r.Inner {
		if its := Carried(inner); its.Level() > normal || its.Doubt || len(its.Codes) > 0 {
			l.Inherit(its)
		}
	}
	return l
}

// Carried returns the labels in a resource's own meta.security.
func Carried(r scan.Resource) (l Labels) {
	security := gjson.Get(r.Raw(), "meta.security")
	if !security.IsArray() {
		l.Doubt = security.Type != gjson.Null
		return l
	}
	security.ForEach(func(_, value gjson.Result) bool {
		l.add(codingOf(value))
		return true
	})
	return l
}

func codingOf(value gjson.Result) terms.Coding {
	return terms.Coding{
		System: terms.System(strings.TrimSpace(value.Get("system").Str)),
		Code:   strings.TrimSpace(value.Get("code").String()),
	}
}

func isSensitivity(c terms.Coding) bool {
	_, ok := sensitivities[c.Code]
	return ok && c.System == terms.ActCode
}

// sensitivities are ActCode's information sensitivity codes, each with all
// those above it. ETH stands above the substance use codes here, though not in ActCode.
var sensitivities = map[string][]string{
	"SPI": nil, "BH": {"SPI"}, "MH": {"SPI"}, "PSY": {"SPI"}, "PSYTHPN": {"SPI"},
	"COGN": {"BH", "SPI"}, "DVD": {"BH", "SPI"}, "EMOTDIS": {"BH", "SPI"},
	"ETH": nil, "SUD": {"SPI", "ETH"}, "ETHUD": {"SUD", "SPI", "ETH"}, "OPIOIDUD": {"SUD", "SPI", "ETH"},
	"GDIS": nil, "HIV": nil, "MST": nil, "SCA": nil, "SDV": nil, "SEX": nil, "STD": nil, "TBOO": nil, "VIO": nil, "SICKLE": nil,
	"DEMO": nil, "DOB": nil, "GENDER": nil, "LIVARG": nil, "MARST": nil, "RACE": nil, "REL": nil,
	"B": nil, "EMPL": nil, "LOCIS": nil, "SSP": nil,
	"ADOL": nil, "CEL": nil, "DIA": nil, "DRGIS": nil, "EMP": nil, "PDS": nil, "PHY": nil, "PRS": nil,
}
