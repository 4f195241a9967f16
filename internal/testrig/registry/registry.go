// Package registry is a FHIR server that has opt-outs and their Patients, and nothing
// else. It answers from bytes that it has ready, so that a benchmark measures its client.
package registry

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path"
	"strconv"
	"strings"
)

const (
	pageSize           = 500
	crisp              = "https://api.crisphealth.org/definitions/identifier/"
	firstEID, firstMRN = 100_000_000, 700_000_000

	// EIDSystem is that of each Patient's first identifier.
	EIDSystem = crisp + "eid"
	mrnSystem = "http://hospital.example.org/mrn"

	meta  = `"versionId":"1","lastUpdated":"2026-01-05T10:00:00.000+00:00"`
	terms = `"status":"active","scope":{"coding":[{"system":"http://terminology.hl7.org/CodeSystem/consentscope","code":"patient-privacy"}]},` +
		`"category":[{"coding":[{"system":"http://loinc.org","code":"59284-0"}]}],"dateTime":"2026-01-05T10:00:00Z",` +
		`"policy":[{"authority":"https://health.maryland.gov","uri":"https://dsd.maryland.gov/regulations/Pages/10.25.18.03.aspx"}],"provision":{"type":"deny"}`
)

// Server serves under /fhir. A search that it has no answer for finds nothing.
type Server struct {
	pages    [][]byte // the entries of each page of Consents
	patients [][]byte // as entries
}

// New makes n Consents, as POST /optout does, or ones that name their patient by record
// number alone. Each has a Patient of its own, with a name, an address and a telephone.
func New(n int, byIdentifier bool) *Server {
	s, random := &Server{}, rand.New(rand.NewPCG(1, 2))
	name := func() string {
		letters := make([]byte, 7)
		for i := range letters {
			letters[i] = byte('a' + random.IntN(26))
		}
		return string(letters)
	}
	var entries [][]byte
	for i := range n {
		s.patients = append(s.patients, fmt.Appendf(nil, `{"resource":{"resourceType":"Patient","id":%q,"meta":{%s},`+
			`"identifier":[{"system":%q,"value":"%d"},{"system":%q,"value":"%d"}],`+
			`"name":[{"family":%q,"given":[%q]}],"telecom":[{"system":"phone","value":"410-%07d"}],"gender":"female","birthDate":"%d-%02d-%02d",`+
			`"address":[{"line":["%d Main Street"],"city":"Baltimore","state":"MD","postalCode":"%d"}]}}`,
			PatientID(i), meta, EIDSystem, firstEID+i, mrnSystem, firstMRN+i, name(), name(), i,
			1930+random.IntN(90), 1+random.IntN(12), 1+random.IntN(28), random.IntN(9000), 20000+random.IntN(2000)))
		if entries = append(entries, consent(i, byIdentifier)); len(entries) == pageSize || i == n-1 {
			s.pages, entries = append(s.pages, bytes.Join(entries, []byte(","))), nil
		}
	}
	return s
}

// PatientID is the id of the ith Patient, in the form of a UUID.
func PatientID(i int) string { return uuid(i, 1) }

// uuid begins with its number, so that a search needs no table.
func uuid(i int, kind uint64) string {
	random := rand.NewPCG(uint64(i), kind)
	a, b := random.Uint64(), random.Uint64()
	return fmt.Sprintf("%08x-%04x-%04x-%04x-%012x", i, uint16(a), uint16(a>>16), uint16(a>>32), b>>16)
}

func consent(i int, byIdentifier bool) []byte {
	own := fmt.Sprintf(`},"patient":{"identifier":{"system":%q,"value":"%d"}}`, mrnSystem, firstMRN+i)
	if !byIdentifier {
		own = fmt.Sprintf(`,"tag":[{"system":"urn:consentgate:record","code":"optout-v1"}]},`+
			`"extension":[{"url":"urn:consentgate:extension:sending-organization","valueString":"County HIE"}],`+
			`"identifier":[{"system":"urn:consentgate:optout","value":"%032x"}],`+
			`"patient":{"reference":"Patient/%s","identifier":{"system":"%ssmrn","value":"OPTOUT^%019d"}}`, i, PatientID(i), crisp, i)
	}
	return fmt.Appendf(nil, `{"resource":{"resourceType":"Consent","id":%q,"meta":{%s%s,%s}}`, uuid(i, 2), meta, own, terms)
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/fhir+json")
	var entries [][]byte
	link, query := "", r.URL.Query()
	switch {
	case r.URL.Path == "/fhir/Consent" && len(query) == 1 && (query.Has("_count") || query.Has("page")):
		page, _ := strconv.Atoi(query.Get("page"))
		if entries = s.pages[page : page+1]; page+1 < len(s.pages) {
			link = fmt.Sprintf(`,"link":[{"relation":"next","url":"http://%s/fhir/Consent?page=%d"}]`, r.Host, page+1)
		}
	case r.URL.Path == "/fhir/Patient":
		for value := range strings.SplitSeq(query.Get("_id")+query.Get("identifier"), ",") {
			if i := number(value); i >= 0 && i < len(s.patients) {
				entries = append(entries, s.patients[i])
			}
		}
	case strings.HasPrefix(r.URL.Path, "/fhir/Patient/"):
		if i := number(path.Base(r.URL.Path)); i >= 0 && i < len(s.patients) {
			entry := s.patients[i]
			_, _ = w.Write(entry[len(`{"resource":`) : len(entry)-1]) // the client reports a failure
			return
		}
	case r.URL.Path == "/fhir/Person" && r.Method == http.MethodPost:
		fmt.Fprint(w, `{"resourceType":"Person","id":"join"}`)
		return
	}
	fmt.Fprintf(w, `{"resourceType":"Bundle","type":"searchset"%s,"entry":[%s]}`, link, bytes.Join(entries, []byte(",")))
}

// number is that of the Patient with an id or an identifier, or negative.
func number(value string) int {
	system, code, _ := strings.Cut(value, "|")
	i, _ := strconv.Atoi(code)
	switch system {
	case EIDSystem:
		return i - firstEID
	case mrnSystem:
		return i - firstMRN
	}
	first, _, _ := strings.Cut(value, "-")
	if i, err := strconv.ParseInt(first, 16, 32); err == nil && value == PatientID(int(i)) {
		return int(i)
	}
	return -1
}
