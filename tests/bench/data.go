package main

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/sample/synthetic"
)

// A page is a canned answer: so many entries, of so many patients or of one named.
type page struct {
	entries, patients int // no entries is a read
	patient           string
}

// code is the search value by which the page is asked for.
func (p page) code() string { return fmt.Sprint("page", p.entries, "-", p.patients, p.patient) }

func (p page) path() string {
	if p.entries == 0 {
		return "/fhir/Observation/released-00000000"
	}
	return fmt.Sprint("/fhir/Observation?_count=", p.entries, "&code=", p.code())
}

// A row compares the gateway with a baseline. That is reverse_proxy, unless the page is one
// patient's: then it is the gateway on a patient with no Consent.
type row struct {
	name string
	page
	callers int
}

var (
	page50, page1000 = page{entries: 50, patients: 10}, page{entries: 1000, patients: 100}
	rows             = []row{
		{name: "read"},
		{name: "page50", page: page50},
		{name: "page1000", page: page1000},
		{name: "callers", callers: 1000},
		{name: "distinct50", page: page{entries: 50, patients: 50}},
		{name: "distinct1000", page: page{entries: 1000, patients: 1000}},
		{name: "labels", page: page{entries: 1000, patient: "labelled"}},
		{name: "consents200", page: page{entries: 50, patient: "many"}},
	}
)

const (
	mostPatients = 1000
	unconsented  = "free"
	// withheldMark is in the id of each resource that the gateway has to cut out.
	withheldMark = "withheld"
	ethLabel     = `{"system":"http://terminology.hl7.org/CodeSystem/v3-ActCode","code":"ETH"}`
	normalLabel  = `{"system":"http://terminology.hl7.org/CodeSystem/v3-Confidentiality","code":"N"}`
	treatment    = `{"system":"http://terminology.hl7.org/CodeSystem/v3-ActReason","code":"TREAT"}`
)

// tenth picks the patients who have opted out, and the entries that are withheld.
func tenth(i int) bool { return i%10 == 9 }

func patientID(i int) string { return fmt.Sprintf("%08x-6f1d-4c7a-9b3e-5a2f8c4d7e10", i) }

// consents are all that the server holds.
func consents() (all [][]byte) {
	add := func(patient, provision string) {
		all = append(all, fmt.Appendf(nil, `{"resourceType":"Consent","id":"c%d","status":"active","patient":{"reference":"Patient/%s"},
			"scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},
			"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],"provision":%s}`, len(all), patient, provision))
	}
	for i := range mostPatients {
		if tenth(i) {
			add(patientID(i), `{"type":"deny"}`)
		}
	}
	add("labelled", `{"type":"permit","purpose":[`+treatment+`],"securityLabel":[`+normalLabel+`],
		"period":{"start":"2020-01-01"},"dataPeriod":{"start":"2010-01-01"},
		"provision":[{"type":"deny","dataPeriod":{"start":"2012-01-01","end":"2012-12-31"}}]}`)
	add("many", `{"type":"deny","securityLabel":[`+ethLabel+`]}`)
	for i := range 199 {
		add("many", fmt.Sprintf([]string{
			`{"type":"deny","actor":[{"role":{"text":"recipient"},"reference":{"reference":"Organization/o%d"}}]}`,
			`{"type":"deny","dataPeriod":{"start":"%[1]d-01-01","end":"%[1]d-06-30"}}`,
			`{"type":"deny","data":[{"meaning":"instance","reference":{"reference":"Observation/other%d"}}]}`,
		}[i%3], 1800+i))
	}
	return all
}

var template = func() string {
	resources := synthetic.Patients(1, 1)
	return string(resources[slices.IndexFunc(resources, func(r []byte) bool { return gjson.GetBytes(r, "resourceType").Str == "Observation" })])
}()

// observation is a page's ith entry. Neighbours are never of one patient, unless all are.
func (p page) observation(i int) (id, resource string) {
	patient := p.patient
	id, meta := fmt.Sprintf("released-%08d", i), `"meta":{"versionId":"1","lastUpdated":"2024-05-01T10:00:00.000+00:00",`
	if tenth(i) && patient != unconsented {
		id = fmt.Sprintf("%s-%08d", withheldMark, i)
	}
	if patient == "" {
		patient = patientID(i % p.patients)
	} else if tenth(i) {
		meta += `"security":[` + ethLabel + `],`
	}
	return id, strings.NewReplacer("observation-1", id, "patient-1", patient, "encounter-1", fmt.Sprint("e", i/5), `"meta":{`, meta).Replace(template)
}

// canned answers the measured requests from memory, and leaves the gateway's own
// queries to a sample server.
type canned struct {
	*http.ServeMux
	base    string
	answers map[string][]byte // by id or page code
	// The export is this block of lines, repeated.
	block   []byte
	repeats int
}

const blockLines = 1000

func newCanned(base string, o options) (*canned, error) {
	// The Consents are old, as most are, so the change feed has nothing to read again.
	server := sample.New(sample.Options{Now: func() time.Time { return time.Now().Add(-time.Hour) }})
	for _, consent := range consents() {
		if err := server.Put(consent); err != nil {
			return nil, err
		}
	}
	c := &canned{ServeMux: http.NewServeMux(), base: base, answers: map[string][]byte{}}
	spread := page{patients: mostPatients}
	for i := range blockLines {
		_, resource := spread.observation(i)
		c.block = append(append(c.block, resource...), '\n')
	}
	c.repeats = int((o.exportSize-1)/uint64(len(c.block))) + 1
	for _, r := range rows {
		c.can(r.page)
		c.can(page{entries: r.entries, patient: unconsented})
	}
	if slices.Contains(o.rows, "size") {
		for _, p := range sizes {
			c.can(p)
		}
	}

	c.Handle("/", server)
	c.HandleFunc("GET /fhir/Observation", func(w http.ResponseWriter, r *http.Request) { c.send(w, r.URL.Query().Get("code")) })
	c.HandleFunc("GET /fhir/Observation/{id}", func(w http.ResponseWriter, r *http.Request) { c.send(w, r.PathValue("id")) })
	for _, i := range []int{0, 9} {
		id, resource := spread.observation(i)
		c.answers[id] = []byte(resource)
	}
	c.HandleFunc("GET /fhir/$export", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Location", base+"/status")
		w.WriteHeader(http.StatusAccepted)
	})
	c.HandleFunc("GET /fhir/status", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"transactionTime":"2024-05-01T10:00:00Z","output":[{"type":"Observation","url":"%s/file"}]}`, base)
	})
	c.HandleFunc("GET /fhir/file", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/fhir+ndjson")
		for range c.repeats {
			if _, err := w.Write(c.block); err != nil {
				return
			}
		}
	})
	return c, nil
}

func (c *canned) can(p page) {
	var list [][]byte
	for i := range p.entries {
		id, resource := p.observation(i)
		list = append(list, fmt.Appendf(nil, `{"fullUrl":"%s/Observation/%s","resource":%s,"search":{"mode":"match"}}`, c.base, id, resource))
	}
	code := p.code()
	c.answers[code] = fmt.Appendf(nil, `{"resourceType":"Bundle","type":"searchset","total":%d,"link":[{"relation":"self","url":"%s/Observation?code=%s"}],"entry":[%s]}`,
		p.entries, c.base, code, bytes.Join(list, []byte(",")))
}

func (c *canned) send(w http.ResponseWriter, name string) {
	w.Header().Set("Content-Type", "application/fhir+json")
	w.Header().Set("Content-Length", strconv.Itoa(len(c.answers[name])))
	_, _ = w.Write(c.answers[name]) // the client reports a failure
}
