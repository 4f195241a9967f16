package caddymodule

import (
	"encoding/json"
	flags "flag"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
)

var update = flags.Bool("update", false, "write the golden files")

func adapt(caddyfile string) ([]byte, error) {
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), map[string]any{"filename": "Caddyfile"})
	return config, err
}

// handlerOf is the JSON of a configuration's only handler.
func handlerOf(config []byte) gjson.Result {
	return gjson.GetBytes(config, "apps.http.servers.srv0.routes.0.handle.0")
}

// configOf is the other way round.
func configOf(handler string) []byte {
	return []byte(`{"apps":{"http":{"servers":{"srv0":{"listen":["127.0.0.1:8080"],"routes":[{"handle":[` + handler + `]}]}}}}}`)
}

// isolated is a configuration that keeps its files in a temporary folder.
func isolated(t *testing.T, config []byte) *caddy.Config {
	t.Helper()
	dir := t.TempDir()
	t.Setenv("XDG_DATA_HOME", dir)
	parsed := caddy.Config{
		StorageRaw: caddyconfig.JSON(map[string]string{"module": "file_system", "root": dir}, nil),
		Logging:    &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: caddy.BaseLog{Level: "ERROR"}}}},
	}
	if err := json.Unmarshal(config, &parsed); err != nil {
		t.Fatal(err)
	}
	return &parsed
}

// validate does what `consentgate validate` does.
func validate(t *testing.T, config []byte) error {
	t.Helper()
	return caddy.Validate(isolated(t, config))
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func TestCaddyfilesAdaptToTheirGoldenJSON(t *testing.T) {
	files, err := filepath.Glob("testdata/*.caddyfile")
	if err != nil || len(files) == 0 {
		t.Fatalf("no Caddyfiles: %v", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			clean, golden := readFile(t, file), strings.TrimSuffix(file, "caddyfile")+"json"
			for _, text := range []string{clean, "\uFEFF" + strings.ReplaceAll(clean, "\n", " \r\n")} {
				config, err := adapt(text)
				if err != nil {
					t.Fatal(err)
				}
				got := handlerOf(config).Get("@pretty").Raw
				if *update && text == clean {
					if err := os.WriteFile(golden, []byte(got), 0o644); err != nil {
						t.Fatal(err)
					}
				}
				if got != readFile(t, golden) {
					t.Errorf("this is not %s, which -update rewrites:\n%s", golden, got)
				}
			}
		})
	}
}

func TestAWrongSettingIsNamedWithItsFileAndLine(t *testing.T) {
	t.Setenv("CONSENTGATE_TEST_EMPTY", "")
	t.Setenv("CONSENTGATE_TEST_BLANK", " \n")
	// Each text starts on line 4.
	for _, c := range []struct{ text, cause, line string }{
		{"concael", "concael", "4"},
		{"conceal yes", "takes no value", "4"},
		{"conceal\nconceal", "given twice", "5"},
		{"partner a {\ncertificate old.pem\ncertificate new.pem\n}", "certificate is given twice", "6"},
		{"audit_file a\naudit {\nfile b\n}", "file is given twice", "6"},
		{"audit {\nrotate_keep 1\nrotate_keep 2\n}", "rotate_keep is given twice", "6"},
		{"purpose urn:x|a TREAT\npurpose urn:x|a HRESCH", "purpose urn:x|a is given twice", "5"},
		{"allow_operation $a Administrator\nallow_operation $a", "allow_operation $a is given twice", "5"},
		{"jwt https://a.test {\nintrospection https://a.test/1\nintrospection https://a.test/2\n}", "introspection is given twice", "6"},
		{"cors_origins https://app.test/", "as browsers send it", "4"},
		{"cors_origins app.test", "as browsers send it", "4"},
		{"cors_origins https://*.app.test", "as browsers send it", "4"},
		{"base_path", "takes one value", "4"},
		{"base_path /a/../b", "not a plain path", "4"},
		{"public_url https://fhir.example.org/fhir", "a scheme and a host alone", "4"},
		{"server_alias hapi", "a base URL looks like", "4"},
		{"max_staleness 5", "a duration", "4"},
		{"max_staleness 1ms", "100ms or more", "4"},
		{"max_request_size lots", "a size", "4"},
		{"max_response_size 3GiB", "under 2GiB", "4"},
		{"max_count -1", "above zero", "4"},
		{"max_depth 10001", "10000 or less", "4"},
		{"implicit_policy allow", "all-normal", "4"},
		{"time_zone Mars/Olympus", "not a zone", "4"},
		{"recorder_types group", "not an R4 resource type", "4"},
		{"allow_operation stats", "such as $stats", "4"},
		{"allow_operation $stats Boss", `"Boss"`, "4"},
		{"purpose ward", "two values", "4"},
		{"purpose urn:x|ward NOSUCH", "purpose", "4"},
		{"policy_dir nowhere", "nowhere", "4"},
		{"labels on", "`off`, or a block", "4"},
		{"labels {\nvalue_set HIV nowhere.json\n}", "nowhere.json", "4"},
		{"redis localhost:6379", "redis://host:6379", "4"},
		{"redis redis://:hunter2@host:port", "redis://host:6379", "4"},
		{"redis {env.CONSENTGATE_TEST_EMPTY}", "CONSENTGATE_TEST_EMPTY", "4"},
		{"redis {env.CONSENTGATE_TEST_BLANK}", "only white space", "4"},
		{"server_token {file.nowhere}", "file.nowhere", "4"},
		{"server_token {file./no/where}", "/no/where", "4"},
		{"server_oauth https://login.test/token {\nclient_id a\n}", "client_secret", "4"},
		{"server_token hunter2\nserver_oauth https://login.test/token {\nclient_id a\nclient_secret hunter2\n}", "either this or server_oauth", "4"},
		{"jwt https://login.test", "audience", "4"},
		{"jwt https://login.test {\naudiences a\n}", `"audiences" is none of`, "5"},
		{"jwt https://login.test {\naudience a\nalgorithms HS256\n}", "HS256", "4"},
		{"jwt https://a.test {\naudience a\n}\njwt https://b.test {\naudience a\njwks_file nowhere.json\n}", "nowhere.json", "7"},
		{"lb_policy nosuch", "nosuch", "4"},
		{"transport http {\ntls_trust_pool file nowhere.pem\n}", "nowhere.pem", "2"},
	} {
		t.Run(c.text, func(t *testing.T) {
			config, err := adapt(":8080 {\nfhir_consent https://hapi.test/fhir {\nallow_anonymous Reader\n" + c.text + "\n}\n}\n")
			if err == nil {
				err = validate(t, config)
			}
			if err == nil || !strings.Contains(err.Error(), c.cause) || !strings.Contains(err.Error(), "Caddyfile:"+c.line) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("got %v, want %q at line %s, and no secret", err, c.cause, c.line)
			}
		})
	}
}

func TestTheDirectiveNeedsAServerAndAWayToAuthenticate(t *testing.T) {
	for line, cause := range map[string]string{
		"fhir_consent":                               "base URL",
		"fhir_consent hapi:8080":                     "a base URL looks like",
		"fhir_consent http://me:secret@hapi/fhir":    "no credentials",
		"fhir_consent /some/* http://hapi:8080/fhir": "base URL",
		"fhir_consent http://hapi:8080/fhir":         "no way to authenticate",
	} {
		if _, err := adapt(":8080 {\n" + line + "\n}\n"); err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), "Caddyfile:2") {
			t.Errorf("%s: got %v, want %q at line 2", line, err, cause)
		}
	}
}

func TestJSONIsCheckedAsACaddyfileIs(t *testing.T) {
	for members, cause := range map[string]string{
		`"allow_anonymous":["Reader"]`:                            "",
		`"conceal":true`:                                          "no way to authenticate",
		`"allow_anonymous":["reader"]`:                            "allow_anonymous",
		`"allow_anonymous":["Reader"],"concael":true`:             "concael",
		`"allow_anonymous":["Reader"],"max_count":-1`:             "max_count",
		`"allow_anonymous":["Reader"],"user_link_lifetime":-1`:    "user_link_lifetime",
		`"allow_anonymous":["Reader"],"reverse_proxy":{"too":[]}`: "too",
	} {
		err := validate(t, configOf(`{"handler":"fhir_consent","server":"http://hapi.test/fhir",`+members+`}`))
		if (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", members, err, cause)
		}
	}
}

func TestAnErrorNamesItsSettingOnce(t *testing.T) {
	err := validate(t, configOf(`{"handler":"fhir_consent","server":"http://hapi.test/fhir","jwt":[{"issuer":"https://login.test"}]}`))
	if err == nil || strings.Count(err.Error(), "jwt https://login.test") != 1 {
		t.Errorf("got %v", err)
	}
	_, err = (&explainFlags{implicitPolicy: "allow"}).ask(t.Context())
	if err == nil || !strings.HasPrefix(err.Error(), `implicit_policy "allow"`) {
		t.Errorf("explain gave %v", err)
	}
}

func TestAConfigurationThatFailsLeavesNoAuditSenderRunning(t *testing.T) {
	sink := httptest.NewServer(http.NotFoundHandler())
	defer sink.Close()
	// The console is built after the trail is opened.
	err := validate(t, configOf(`{"handler":"fhir_consent","server":"http://hapi.test/fhir","allow_anonymous":["Reader"],
		"audit":{"fhir_url":"`+sink.URL+`"},"console":{"client_id":"a"}}`))
	if err == nil || !strings.Contains(err.Error(), "needs a jwt issuer") {
		t.Fatalf("got %v", err)
	}
	gatewaytest.Eventually(t, "the audit trail's goroutines have ended", func() bool {
		stacks := make([]byte, 1<<20)
		return !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "/internal/audit.")
	})
}
