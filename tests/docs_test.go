package tests

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/internal/testrig"
	"github.com/consentgate/consentgate/internal/testrig/launch"
)

// docPage is a page of the manual.
type docPage struct {
	name   string // from the top of the repository
	prose  string // all but the blocks
	blocks []docBlock
}

// docBlock is a fenced block.
type docBlock struct {
	language, text string
	lead           string // the prose since the block before
}

var docFence = regexp.MustCompile("(?ms)^[ \t]*```(\\w*)\n(.*?)^[ \t]*```$")

func readDocPage(t *testing.T, name string) docPage {
	t.Helper()
	text := strings.ReplaceAll(string(must(os.ReadFile(filepath.Join(testrig.Root(), name)))(t)), "\r\n", "\n")
	page, end := docPage{name: name, prose: docFence.ReplaceAllString(text, "")}, 0
	for _, at := range docFence.FindAllStringSubmatchIndex(text, -1) {
		page.blocks = append(page.blocks, docBlock{language: text[at[2]:at[3]], text: text[at[4]:at[5]], lead: text[end:at[0]]})
		end = at[1]
	}
	if strings.Contains(page.prose, "```") || strings.Contains(page.prose, "~~~") {
		t.Fatalf("%s has a block that these tests cannot read", name)
	}
	return page
}

func manual(t *testing.T) []docPage {
	t.Helper()
	pages := []docPage{readDocPage(t, "README.md"), readDocPage(t, "CONTRIBUTING.md")}
	for _, path := range must(filepath.Glob(filepath.Join(testrig.Root(), "docs", "*.md")))(t) {
		pages = append(pages, readDocPage(t, "docs/"+filepath.Base(path)))
	}
	return pages
}

// captured is the first group of each match.
func captured(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestEveryCaddyfileInTheManualAdapts(t *testing.T) {
	opensABlock, count := regexp.MustCompile(`(?m)^\s*[a-z][\w.:/]* (.* )?\{$`), 0
	for _, page := range manual(t) {
		for _, block := range page.blocks {
			if block.language != "caddyfile" {
				if !slices.Contains([]string{"rego", "go"}, block.language) && opensABlock.MatchString(block.text) {
					t.Errorf("%s has what looks like a Caddyfile, in a block that is not marked as one:\n%s", page.name, block.text)
				}
				continue
			}
			count++
			t.Run(page.name, func(t *testing.T) {
				t.Parallel()
				text, dir := block.text, t.TempDir()
				if !strings.Contains(text, "fhir_consent") {
					text = "fhir.example.org {\nfhir_consent http://hapi:8080/fhir {\npublic_url https://fhir.example.org\nallow_anonymous Reader\n" + text + "}\n}\n"
				}
				cmd := launch.Command(dir, binary(t), "adapt", "--config", writeFile(t, dir, "Caddyfile", text))
				for _, name := range captured(`\{\$(\w+)\}`, text) {
					cmd.Env = append(cmd.Env, name+"=https://example.org/value")
				}
				if p := must(launch.Start(withoutRacePause(cmd)))(t); p.Wait(time.Minute) != 0 || !strings.Contains(p.Output(), `"handler":"fhir_consent"`) {
					t.Errorf("%s\n%s", p.Output(), text)
				}
			})
		}
	}
	if count == 0 {
		t.Error("the manual has no Caddyfile")
	}
}

// docCommands are the arguments of each consentgate command in a page's scripts and code spans.
func docCommands(page docPage) (commands [][]string) {
	scripts := captured("`([^`\n]+)`", page.prose)
	for _, block := range page.blocks {
		if block.language == "sh" {
			scripts = append(scripts, strings.ReplaceAll(block.text, "\\\n", " "))
		}
	}
	const before = `(?m)(?:^|[|;&(]|go run| -- )\s*(?:\w+=\S* +)*`
	for _, arguments := range captured(before+`(?:[\w./]*/)?consentgate +([^\n#|;&>]+)`, strings.Join(scripts, "\n")) {
		commands = append(commands, strings.Fields(arguments))
	}
	return commands
}

func TestEveryCommandAndFlagInTheManualExists(t *testing.T) {
	t.Parallel()
	helps, dir := map[string]string{}, t.TempDir()
	help := func(path []string) (commands, flags []string) {
		key := strings.Join(path, " ")
		if helps[key] == "" {
			helps[key] = string(must(withoutRacePause(launch.Command(dir, binary(t), append(slices.Clone(path), "--help")...)).Output())(t))
		}
		_, list, _ := strings.Cut(helps[key], "\nAvailable Commands:\n")
		list, _, _ = strings.Cut(list, "\n\n")
		_, options, _ := strings.Cut(helps[key], "\nFlags:\n")
		return captured(`(?m)^  (\S+)`, list), append(captured(`(?m)^ +(?:-\w, )?(--[\w-]+)`, options), captured(`(?m)^ +(-\w),`, options)...)
	}
	for _, page := range manual(t) {
		var onThePage []string
		for _, words := range docCommands(page) {
			depth := 0
			commands, flags := help(nil)
			for ; depth < len(words) && slices.Contains(commands, words[depth]); depth++ {
				commands, flags = help(words[:depth+1])
			}
			if len(commands) > 0 && depth < len(words) && words[depth][0] != '-' {
				t.Errorf("%s: consentgate %s: there is no command %s", page.name, words, words[depth])
			}
			for _, word := range words[depth:] {
				if flag, _, _ := strings.Cut(word, "="); strings.HasPrefix(flag, "-") && !slices.Contains(flags, flag) {
					t.Errorf("%s: consentgate %s: there is no flag %s", page.name, words, flag)
				}
			}
			onThePage = append(onThePage, flags...)
		}
		for _, flag := range captured("`(--[\\w-]+)", page.prose) {
			if !slices.Contains(onThePage, flag) {
				t.Errorf("%s names the flag %s, which none of its commands has", page.name, flag)
			}
		}
	}
	if helps["policy test"] == "" || helps["doctor"] == "" {
		t.Error("the manual's commands were not found")
	}
}

// anchors are those that GitHub gives a page's headings.
func anchors(page docPage) (found []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN_ -]`)
	for _, heading := range captured(`(?m)^#+ (.*)`, page.prose) {
		found = append(found, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return found
}

func TestEveryLinkInTheManualLeadsSomewhereAndTheREADMEListsEveryPage(t *testing.T) {
	pages := manual(t)
	for _, page := range pages {
		if page.name != "README.md" && !strings.Contains(pages[0].prose, "]("+page.name+")") {
			t.Errorf("the README does not list %s", page.name)
		}
		for _, link := range captured(`\]\(([^)]+)\)`, page.prose) {
			if strings.Contains(link, "://") {
				continue
			}
			file, anchor, _ := strings.Cut(link, "#")
			target := page.name
			if file != "" {
				target = filepath.Join(filepath.Dir(page.name), file)
			}
			if _, err := os.Stat(filepath.Join(testrig.Root(), target)); err != nil {
				t.Errorf("%s links to %s, which does not exist", page.name, link)
			} else if anchor != "" && !slices.Contains(anchors(readDocPage(t, target)), anchor) {
				t.Errorf("%s links to %s, and there is no such heading", page.name, link)
			}
		}
	}
}
