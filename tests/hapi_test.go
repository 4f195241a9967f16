package tests

import (
	"crypto/rand"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/gateway/gatewaytest"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
	"github.com/consentgate/consentgate/internal/testrig"
)

// population is the ids of the Patients that have been loaded into HAPI and that
// no test has taken yet.
var population struct {
	sync.Mutex
	loaded bool
	free   []string
}

// takePatient returns a Patient with a full record on HAPI that no other test uses.
func takePatient(t *testing.T, base string) string {
	t.Helper()
	population.Lock()
	defer population.Unlock()
	if len(population.free) == 0 {
		population.free, population.loaded = loadPatients(t, base), true
	}
	id := population.free[0]
	population.free = population.free[1:]
	return id
}

// loadPatients loads Synthea's patients the first time, if they are there, and else generated ones.
func loadPatients(t *testing.T, base string) (ids []string) {
	server := direct(t, base)
	patients := func() []string { return server.All("Patient?_count=1000", "Cache-Control", "no-cache") }
	before := patients()
	synthea := filepath.Join(testrig.Root(), "..", "shared", "data", "synthea", "blaze")
	if _, err := os.Stat(synthea); err == nil && !population.loaded {
		testrig.LoadBundles(t, base, synthea)
	} else {
		t.Log("using generated patients, since Synthea's are not in ../shared or are used up")
		// Other tests on this server may use the generator's ids and EIDs.
		unique := strings.ToLower(rand.Text()[:6])
		transaction := regexp.MustCompile(`([a-z]-\d+|"value":"(?:1000|M0|99999)\d+)"`).
			ReplaceAllString(string(synthetic.Transaction(synthetic.Patients(7, 6))), `${1}`+unique+`"`)
		server.Do(http.MethodPost, "", transaction).Want(http.StatusOK)
	}
	for _, key := range patients() {
		if !slices.Contains(before, key) {
			ids = append(ids, strings.TrimPrefix(key, "Patient/"))
		}
	}
	return ids
}

// demographics is what a partner knows of a patient: no id and no identifier.
func demographics(patient *gatewaytest.Response) string {
	return patient.Get(`{resourceType,name,gender,birthDate,address}`).Raw
}

// holdings pages through every type that HAPI serves, and returns each resource by its key.
func holdings(t *testing.T, c *gatewaytest.Client, types []string) map[string]string {
	t.Helper()
	all := map[string]string{}
	for _, resourceType := range types {
		for _, page := range c.Pages(resourceType+"?_count=70", "Cache-Control", "no-cache") {
			resources := page.Get("entry.#.resource").Array()
			for i, key := range page.Keys() {
				if all[key] != "" {
					t.Errorf("%s gave %s twice", c.Origin, key)
				}
				all[key] = resources[i].Get("@ugly").Raw
			}
		}
	}
	return all
}

// mentioning finds a patient's resources by their text alone, so that it shares
// nothing with the gateway's attribution: those that hold the patient's key or an
// identifier of theirs, then those that hold the key of one of these, and so on.
func mentioning(all map[string]string, patient string) map[string]bool {
	theirs := map[string]bool{patient: true}
	needles := []string{`"` + patient + `"`}
	for _, value := range gjson.Get(all[patient], "identifier.#.value").Array() {
		needles = append(needles, `"value":`+value.Raw)
	}
	for ; len(needles) > 0; needles = needles[1:] {
		for key, text := range all {
			if !theirs[key] && strings.Contains(text, needles[0]) {
				theirs[key], needles = true, append(needles, `"`+key+`"`)
			}
		}
	}
	return theirs
}

func TestTwoGatewaysOnOneRedisInFrontOfHAPI(t *testing.T) {
	base, redis := testrig.HAPI(t), testrig.StartRedis(t)
	leaver, stayer := "Patient/"+takePatient(t, base), "Patient/"+takePatient(t, base)
	first, second := startGateway(t, base, "redis "+redis.URL), startGateway(t, base, "redis "+redis.URL)
	record := direct(t, base).Get(leaver).Want(http.StatusOK)
	for _, g := range []*gateway{first, second} {
		g.neverLogs(record.Get("name.0.family").Str, record.Get("birthDate").Str, leaver, stayer)
	}
	reader := func(t *testing.T, g *gateway) *gatewaytest.Client {
		c := g.As("Reader")
		c.T = t
		return c
	}

	var types []string
	for _, name := range direct(t, base).Get("metadata").Want(http.StatusOK).Get("rest.0.resource.#.type").Array() {
		// Subscriptions are a side door, which the gateway refuses.
		if name.Str != "Subscription" {
			types = append(types, name.Str)
		}
	}
	if len(types) < 140 {
		t.Fatalf("HAPI serves only %v", types)
	}
	// On a new server this is empty. On a used one, other tests' Consents withhold data too.
	var earlier map[string]string
	if len(direct(t, base).All("Consent", "Cache-Control", "no-cache")) > 0 {
		earlier = holdings(t, direct(t, base), types)
		for key := range holdings(t, reader(t, second), types) {
			delete(earlier, key)
		}
	}

	t.Run("an opt-out through one holds at once on the other", func(t *testing.T) {
		reader(t, second).Get(leaver).Want(http.StatusOK)
		first.postOptOut(demographics(record)).Want(http.StatusOK)
		reader(t, second).Get(leaver).Want(http.StatusForbidden).Lacks(record.Get("name.0.family").Str)
		reader(t, second).Get(stayer).Want(http.StatusOK)
	})

	t.Run("every type pages to what HAPI holds less that patient's resources", func(t *testing.T) {
		held := holdings(t, direct(t, base), types)
		theirs, got := mentioning(held, leaver), holdings(t, reader(t, second), types)
		if len(theirs) < 15 || theirs[stayer] {
			t.Fatalf("the oracle gives the patient %v", slices.Sorted(maps.Keys(theirs)))
		}
		for key, resource := range held {
			// The opt-out itself may name the patient by a number that only it has.
			newRecord := earlier[key] == "" && strings.Contains(resource, `"OPTOUT^`)
			switch withheld := theirs[key] || newRecord || earlier[key] != ""; {
			case withheld && got[key] != "":
				t.Errorf("%s is released: %.500s", key, got[key])
			case !withheld && got[key] != strings.ReplaceAll(resource, base, second.URL+"/fhir"):
				t.Errorf("%s\nis   %.500s\nwant %.500s", key, got[key], resource)
			}
			delete(got, key)
		}
		if len(got) > 0 {
			t.Errorf("HAPI does not hold %v", slices.Sorted(maps.Keys(got)))
		}
		t.Logf("%d types, %d resources, %d of them the patient's", len(types), len(held), len(theirs))
	})

	t.Run("a Consent written straight to HAPI holds within max_staleness, and so does its end", func(t *testing.T) {
		for _, step := range []struct {
			status string
			want   int
		}{{"active", http.StatusForbidden}, {"inactive", http.StatusOK}} {
			direct(t, base).Put(denial("direct-"+strings.TrimPrefix(stayer, "Patient/"), stayer, step.status))
			deadline := time.Now().Add(5 * time.Second)
			for _, g := range []*gateway{first, second} {
				// A busy machine may make the index stale, but never the answer wrong.
				gatewaytest.Eventually(t, "the change holds", func() bool {
					late := time.Now().After(deadline)
					res := reader(t, g).Get(stayer)
					if late {
						res.Want(step.want, http.StatusServiceUnavailable)
					}
					return res.Status == step.want
				})
			}
		}
	})
}

func TestRealClientsReadSearchPageAndWriteThroughTheGateway(t *testing.T) {
	base := testrig.HAPI(t)
	leaver, stayer := takePatient(t, base), takePatient(t, base)
	g := startGateway(t, base)
	g.As("ConsentRecorder").Put(denial("clients-"+leaver, "Patient/"+leaver, "active"))
	java := func(encoding string) func(testing.TB, testrig.ClientTask) (testrig.ClientSummary, error) {
		return func(t testing.TB, task testrig.ClientTask) (testrig.ClientSummary, error) {
			return testrig.JavaClient(t, encoding, task)
		}
	}
	for i, client := range []struct {
		name, mediaType string
		run             func(testing.TB, testrig.ClientTask) (testrig.ClientSummary, error)
	}{
		{"HAPI's client in JSON", "application/fhir+json", java("json")},
		{"HAPI's client in XML", "application/fhir+xml", java("xml")},
		{"fhirpy", "application/fhir+json", testrig.PythonClient},
	} {
		t.Run(client.name, func(t *testing.T) {
			server := direct(t, base)
			want := server.All("Observation?_count=1000&subject=Patient/"+stayer, "Cache-Control", "no-cache")
			task := testrig.ClientTask{
				Base: g.URL + "/fhir", Token: g.As("Reader", "Writer").Token, Patient: stayer, Count: len(want)/3 + 1,
				// The last parameter keeps HAPI from reusing the results of the client before.
				Query: fmt.Sprintf("subject=Patient/%s,Patient/%s&_lastUpdated=gt200%d", leaver, stayer, i),
			}
			got, err := client.run(t, task)
			if err != nil {
				t.Fatal(err)
			}
			var found []string
			for _, id := range got.Found() {
				found = append(found, "Observation/"+id)
			}
			if !slices.Equal(slices.Sorted(slices.Values(found)), slices.Sorted(slices.Values(want))) {
				t.Errorf("found %v, want %v", found, want)
			}
			if got.Read != stayer || got.MediaType != client.mediaType || got.Version != "2" || len(got.Pages) < 2 || len(got.Pages[0]) != task.Count {
				t.Errorf("the client saw %+v", got)
			}
			if stored := server.Get("Observation/" + got.Written).Want(http.StatusOK); stored.Get("status").Str != "final" {
				t.Errorf("HAPI holds %s", stored.Body)
			}
			task.Patient = leaver
			if _, err := client.run(t, task); err == nil || !strings.Contains(err.Error(), "HTTP 403") {
				t.Errorf("reading the opted-out patient gave %v, want HTTP 403", err)
			}
		})
	}
}
