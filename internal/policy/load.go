package policy

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/consentgate/consentgate/internal/textfile"
	"github.com/consentgate/consentgate/policies"
)

// A file is one Rego module, under the name that errors give it.
type file struct {
	name, text string
	site       bool
}

// files are keyed by their path below the policies' root.
type files map[string]file

// load lays the Rego files of dir, if there is one, over the built-in ones.
func load(dir string, withTests bool) (files, error) {
	all := files{}
	if err := all.add(policies.Files, "", withTests); err != nil || dir == "" {
		return all, err
	}
	if err := all.add(os.DirFS(dir), dir, withTests); err != nil {
		return nil, fmt.Errorf("policy_dir %s: %w", dir, err)
	}
	return all, nil
}

func (f files) add(root fs.FS, dir string, withTests bool) error {
	return fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		// Editors keep their copies in hidden files, and Kubernetes mounts a second copy in a hidden folder.
		if name != "." && strings.HasPrefix(entry.Name(), ".") {
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		if entry.Type()&fs.ModeSymlink != 0 {
			if target, err := fs.Stat(root, name); err == nil && target.IsDir() {
				return fmt.Errorf("%s is a link to a folder, whose rules would be missed", name)
			}
		}
		if entry.IsDir() || !strings.EqualFold(path.Ext(name), ".rego") || !withTests && strings.HasSuffix(name, "_test.rego") {
			return nil
		}
		data, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		f[name] = file{filepath.Join(dir, name), strings.ReplaceAll(string(textfile.Decode(data)), "\r\n", "\n"), dir != ""}
		return nil
	})
}

func (f files) parse() (map[string]*ast.Module, error) {
	modules := map[string]*ast.Module{}
	for _, key := range slices.Sorted(maps.Keys(f)) {
		module, err := ast.ParseModuleWithOpts(f[key].name, f[key].text, ast.ParserOptions{RegoVersion: ast.RegoV1})
		if err != nil {
			return nil, err
		}
		modules[f[key].name] = module
	}
	return modules, nil
}

func (f files) fromSite() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(f)), func(one file) bool { return one.site })
}

// revision changes with the text of any policy, and with the settings.
func (f files) revision(settings string) string {
	hash := sha256.New()
	for _, key := range slices.Sorted(maps.Keys(f)) {
		fmt.Fprintf(hash, "%q %q\n", key, f[key].text)
	}
	hash.Write([]byte(settings))
	return hex.EncodeToString(hash.Sum(nil)[:8])
}

// newCompiler makes a compiler whose policies cannot reach the network or the environment.
func newCompiler() *ast.Compiler {
	capabilities := ast.CapabilitiesForThisVersion()
	capabilities.AllowNet = []string{}
	capabilities.Builtins = slices.DeleteFunc(slices.Clone(capabilities.Builtins), func(b *ast.Builtin) bool {
		return b.Name == ast.HTTPSend.Name || b.Name == ast.NetLookupIPAddr.Name || b.Name == ast.OPARuntime.Name
	})
	return ast.NewCompiler().WithCapabilities(capabilities)
}
