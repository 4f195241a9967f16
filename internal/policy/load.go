package policy

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/consentgate/consentgate/internal/textfile"
	"github.com/consentgate/consentgate/policies"
)

// Limits on a site's policies, which are read again several times a second.
const (
	maxBytes   = 16 << 20
	maxEntries = 10_000
	maxFolders = 16 // one inside the other; a loop of links ends here
)

// A file is one Rego module or data file, under the name that errors give it.
type file struct {
	name, text string
	site       bool
}

// files are keyed by their path below the policies' root.
type files map[string]file

var embedded = sync.OnceValue(func() files {
	r := reader{root: policies.Files, into: files{}, tests: true}
	if err := r.folder("consentgate"); err != nil {
		panic(err) // they are part of the binary
	}
	return r.into
})

// builtInFiles are the built-in policies and their tests.
func builtInFiles() files { return maps.Clone(embedded()) }

// load lays the files of dir, if there is one, over the built-in ones.
func load(dir string, withTests bool) (files, error) {
	r := reader{root: os.DirFS(dir), dir: dir, into: builtInFiles(), tests: withTests}
	if dir == "" {
		return r.into, nil
	}
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		err = errors.New("it is not a folder")
	} else if err == nil {
		err = r.folder(".")
	}
	if err != nil {
		return nil, fmt.Errorf("policy_dir %s: %w", dir, err)
	}
	return r.into, nil
}

type reader struct {
	root    fs.FS
	dir     string
	into    files
	tests   bool
	bytes   int64
	entries int
}

// folder follows links, since a Kubernetes ConfigMap is made of them.
func (r *reader) folder(folder string) error {
	entries, err := fs.ReadDir(r.root, folder)
	if err != nil {
		return err
	}
	if r.entries += len(entries); r.entries > maxEntries || strings.Count(folder, "/") >= maxFolders {
		return fmt.Errorf("%s is past the limit of %d files in %d levels of folders", folder, maxEntries, maxFolders)
	}
	for _, entry := range entries {
		// Editors keep their copies in hidden files, and Kubernetes mounts a second copy in a hidden folder.
		if !strings.HasPrefix(entry.Name(), ".") {
			if err := r.entry(path.Join(folder, entry.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *reader) entry(name string) error {
	info, err := fs.Stat(r.root, name)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return r.folder(name)
	case !isRego(name) && !isData(name) || isTest(name) && !r.tests:
		return nil
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a plain file", name)
	}
	if r.bytes += info.Size(); r.bytes > maxBytes {
		return fmt.Errorf("%s takes the policies past the limit of %d MiB", name, maxBytes>>20)
	}
	saved, err := fs.ReadFile(r.root, name)
	r.into[name] = file{filepath.Join(r.dir, name), clean(saved), r.dir != ""}
	// A name in a list of those to deny would never match.
	for i, line := range strings.Split(r.into[name].text, "\n") {
		if !utf8.ValidString(line) {
			return fmt.Errorf("%s:%d is not UTF-8: save the file in that encoding", name, i+1)
		}
	}
	return err
}

func clean(saved []byte) string {
	return strings.ReplaceAll(string(textfile.Decode(saved)), "\r\n", "\n")
}

func isRego(name string) bool { return strings.EqualFold(path.Ext(name), ".rego") }

func isTest(name string) bool { return strings.HasSuffix(name, "_test.rego") }

func isData(name string) bool {
	return slices.Contains([]string{".json", ".yaml", ".yml"}, strings.ToLower(path.Ext(name)))
}

func (f files) paths() []string { return slices.Sorted(maps.Keys(f)) }

// fromSite counts the site's files.
func (f files) fromSite() (n int) {
	for _, one := range f {
		if one.site {
			n++
		}
	}
	return n
}

// revision changes with the text of any policy or data file, and with the settings.
func (f files) revision(settings string) string {
	hash := sha256.New()
	for _, key := range f.paths() {
		if !isTest(key) {
			fmt.Fprintf(hash, "%q %q\n", key, f[key].text)
		}
	}
	hash.Write([]byte(settings))
	return hex.EncodeToString(hash.Sum(nil)[:8])
}
