package smart

import (
	"errors"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

const audience = "https://gateway.test/fhir"

// grants spells out what scopes allow on Observation: for everyone, and for the patient.
func grants(scopes string) string {
	s := Parse(strings.Fields(scopes), []string{audience})
	if s == nil {
		return "roles"
	}
	var reaches [Everyone + 1]Permission
	for p := Create; p <= Search; p <<= 1 {
		reaches[s.Reach("Observation", p)] |= p
	}
	return reaches[Everyone].String() + "/" + reaches[OnePatient].String()
}

func TestScopesAreReadAsIssuersSpellThem(t *testing.T) {
	for want, all := range map[string][]string{
		"roles": {"", "openid fhirUser launch/patient offline_access", "User.Read User.Read.All user_impersonation patient.read"},
		"/rs": {
			"patient/Observation.read", "patient/*.rs", "patient/Observation.r patient/*.s", "patient.Observation.read", "patient.all.read",
			audience + "/patient%2f*.read", "http://smarthealthit.org/fhir/scopes/patient/*.read",
		},
		"cud/":   {"user/Observation.write", "system/*.cud"},
		"cruds/": {"user/*.*", "system.all.all", "user/Observation.cruds patient/*.rs"},
		"r/cs":   {"user/Observation.r patient/Observation.crs"},
		"/": {
			"patient/Condition.rs", "patient/Observation.rs?category=http://x.test/a|b", "user/*.rs?", "user/Observation.sr", "user/Observation.",
			"user/Observation.reads", "user/observation.rs", "Patient/*.rs", "https://other.test/user/*.rs", "user.Observation.rs.x",
		},
	} {
		for _, scopes := range all {
			if got := grants(scopes); got != want {
				t.Errorf("%q grants %q, want %q", scopes, got, want)
			}
		}
	}
}

func FuzzAConstraintNeverGrants(f *testing.F) {
	f.Add("patient/Observation.rs", "category=x")
	f.Add("user.all.all", "/user/*.*")
	f.Fuzz(func(t *testing.T, scope, constraint string) {
		if s := Parse([]string{scope + "?" + constraint}, nil); s != nil && s.Widest("", Reading|Writing) != Nobody {
			t.Errorf("%s?%s grants something", scope, constraint)
		}
	})
}

func TestTheConfigurationOutlastsItsIssuersOutage(t *testing.T) {
	asked, failure := 0, errors.New("down")
	c := &Configuration{Discover: func() ([]byte, error) {
		asked++
		return []byte(`{"token_endpoint":"https://login.test/token","code_challenge_methods_supported":["plain"]}`), failure
	}}
	for range 2 {
		if _, err := c.Document(); !errors.Is(err, failure) || asked != 1 {
			t.Fatalf("got %v after %d fetches, want the failure after one", err, asked)
		}
	}
	for _, failure = range []error{nil, failure} {
		c.until = c.until.Add(-lifetime)
		document, err := c.Document()
		if got := gjson.GetBytes(document, "[token_endpoint,code_challenge_methods_supported]").Raw; got != `["https://login.test/token",["S256"]]` {
			t.Errorf("got %s, %v", got, err)
		}
	}
}
