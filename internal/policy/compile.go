package policy

import (
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"
)

//go:embed schemas
var schemaFiles embed.FS

// Schema is the JSON Schema of input: schemas/input.json, with each other file as the member of its name.
func Schema() map[string]any {
	// The files are part of the binary, and every test compiles against them.
	entries, _ := schemaFiles.ReadDir("schemas")
	members := map[string]any{}
	for _, entry := range entries {
		var member map[string]any
		text, _ := schemaFiles.ReadFile("schemas/" + entry.Name())
		if err := json.Unmarshal(text, &member); err != nil {
			panic(err)
		}
		members[strings.TrimSuffix(entry.Name(), ".json")] = member
	}
	input := members["input"].(map[string]any)
	delete(members, "input")
	maps.Copy(input["properties"].(map[string]any), members)
	return input
}

// newCompiler makes a compiler that checks input against its schema, and whose
// policies cannot reach the network, files or the environment.
func newCompiler() *ast.Compiler {
	// A JSON Schema can name a URL or a file in $ref.
	barred := []string{ast.HTTPSend.Name, ast.NetLookupIPAddr.Name, ast.OPARuntime.Name, ast.JSONMatchSchema.Name, ast.JSONSchemaVerify.Name}
	capabilities := ast.CapabilitiesForThisVersion()
	capabilities.AllowNet = []string{}
	capabilities.Builtins = slices.DeleteFunc(slices.Clone(capabilities.Builtins), func(b *ast.Builtin) bool {
		return slices.Contains(barred, b.Name)
	})
	schemas := ast.NewSchemaSet()
	schemas.Put(ast.SchemaRootRef, Schema())
	return ast.NewCompiler().WithCapabilities(capabilities).WithSchemas(schemas)
}

// compiled are policies that have passed every check.
type compiled struct {
	*ast.Compiler
	data storage.Store
	site map[string]bool // the names of the site's files
	// replaces is true if one of them stands in for a built-in file.
	replaces bool
}

func (f files) parse(withTests bool) (map[string]*ast.Module, error) {
	modules := map[string]*ast.Module{}
	for _, key := range f.paths() {
		if !isRego(key) || isTest(key) && !withTests {
			continue
		}
		module, err := ast.ParseModuleWithOpts(f[key].name, f[key].text, ast.ParserOptions{RegoVersion: ast.RegoV1})
		if err != nil {
			return nil, err
		}
		modules[f[key].name] = module
	}
	return modules, nil
}

func (f files) compile() (*compiled, error) {
	modules, err := f.parse(false)
	if err != nil {
		return nil, err
	}
	if err := checkSiteRules(modules); err != nil {
		return nil, err
	}
	data, err := f.data()
	if err == nil {
		err = checkSiteData(data)
	}
	if err != nil {
		return nil, err
	}
	// As Rego values, the data need no converting at each evaluation.
	c := &compiled{Compiler: newCompiler(), data: inmem.NewFromObjectWithOpts(data, inmem.OptReturnASTValuesOnRead(true)), site: map[string]bool{}}
	for key, one := range f {
		_, builtIn := embedded()[key]
		c.site[one.name], c.replaces = one.site, c.replaces || one.site && builtIn
	}
	ctx := context.Background()
	err = storage.Txn(ctx, c.data, storage.TransactionParams{}, func(txn storage.Transaction) error {
		if c.WithPathConflictsCheck(storage.NonEmpty(ctx, c.data, txn)).Compile(modules); c.Failed() {
			return c.Errors
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return c, cmp.Or(c.checkUnused(), c.checkInputs(), c.checkData(data))
}

var decisionMembers = []string{"caller", "consents", "now", "patient", "settings"}

// siteInputs are the rules that a site may define, each with the members of its input.
var siteInputs = map[string][]string{
	"deny_request": {"caller", "request", "settings"},
	"withhold":     {"caller", "resource", "settings"},
	"deny":         decisionMembers,
	"override":     decisionMembers,
	"set_aside":    decisionMembers,
	"limit":        decisionMembers,
}

func (c *compiled) defines(name string) bool { return len(c.rules(sitePackage+"."+name)) > 0 }

func (c *compiled) rules(path string) []*ast.Rule { return c.GetRulesExact(ast.MustParseRef(path)) }
