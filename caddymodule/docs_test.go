package caddymodule

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

const configurationPage = "../docs/configuration.md"

var code = regexp.MustCompile("`([^` ]+)[^`]*`")

func codeIn(text string) (words []string) {
	for _, m := range code.FindAllStringSubmatch(text, -1) {
		words = append(words, m[1])
	}
	return words
}

// documented returns the dotted Caddyfile names and JSON names in the page's tables.
func documented(t *testing.T) (names, members []string) {
	_, page, _ := strings.Cut(readFile(t, configurationPage), "\n## Settings\n")
	page, _, _ = strings.Cut(page, "\n## ")
	var block string
	jsonOf := map[string]string{}
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, "#") {
			block = ""
			for _, name := range codeIn(line) {
				block += name + "."
			}
		}
		cells := strings.Split(line, "|")
		if len(cells) < 5 || codeIn(cells[2]) == nil {
			continue
		}
		for _, member := range codeIn(cells[2]) {
			members = append(members, jsonOf[block]+member)
		}
		for _, name := range codeIn(cells[1]) {
			names, jsonOf[block+name+"."] = append(names, block+name), jsonOf[block]+codeIn(cells[2])[0]+"."
		}
	}
	return names, members
}

// namesBelow finds what a block takes, by giving it a name that it does not.
func namesBelow(path []string, opening string) (names []string) {
	for _, argument := range []string{"", " x"} {
		text := opening + path[len(path)-1] + argument + " {\n"
		d := caddyfile.NewTestDispenser(text + "unknown\n" + strings.Repeat("}\n", len(path)))
		d.Next()
		s := settings{CaddyfileLines: map[string]string{}}
		err := s.grammar()[path[0]](d)
		if err == nil {
			continue
		}
		if _, list, ok := strings.Cut(err.Error(), `"unknown" is none of `); ok {
			list, _, _ = strings.Cut(list, ", at ")
			inside := strings.Split(list, ", ")
			// A setting that takes no block leaves the name to the block around it.
			if slices.Contains(inside, path[len(path)-1]) {
				continue
			}
			for _, name := range inside {
				below := append(slices.Clone(path), name)
				names = append(append(names, strings.Join(below, ".")), namesBelow(below, text)...)
			}
		}
	}
	return names
}

func membersOf(t reflect.Type, prefix string) (members []string) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	for field := range t.Fields() {
		if field.Anonymous {
			members = append(members, membersOf(field.Type, prefix)...)
		}
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" && name != "caddyfile_lines" {
			members = append(append(members, prefix+name), membersOf(field.Type, prefix+name+".")...)
		}
	}
	return members
}

func TestThePageListsExactlyTheSettingsThatExist(t *testing.T) {
	var names []string
	for name := range new(settings).grammar() {
		names = append(append(names, name), namesBelow([]string{name}, "")...)
	}
	pageNames, pageMembers := documented(t)
	for kind, lists := range map[string][2][]string{"setting": {names, pageNames}, "JSON name": {membersOf(reflect.TypeFor[settings](), ""), pageMembers}} {
		for i, fault := range []string{"is not on the page", "is on the page, and does not exist"} {
			for _, name := range lists[i] {
				if !slices.Contains(lists[1-i], name) {
					t.Errorf("the %s %s %s", kind, name, fault)
				}
			}
		}
	}
}

func TestThePagesExamplesAreValid(t *testing.T) {
	examples := regexp.MustCompile("(?s)```(caddyfile|json)\n(.*?)```").FindAllStringSubmatch(readFile(t, configurationPage), -1)
	if len(examples) == 0 {
		t.Fatal("the page has no examples")
	}
	for _, example := range examples {
		var err error
		if example[1] == "json" {
			err = validate(t, configOf(example[2]))
		} else {
			_, err = adapt(example[2]) // provisioning would start its health checks
		}
		if err != nil {
			t.Errorf("%v:\n%s", err, example[2])
		}
	}
}
