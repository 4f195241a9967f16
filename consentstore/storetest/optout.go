package storetest

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"github.com/consentgate/consentgate/consentstore"
)

// OptOut is the nth of any number of made-up opt-outs, to fill a Store with. It
// has the shape that POST /optout gives to a Patient with an EID, a hospital's
// record number, a name, a date of birth, an address and a telephone, on a
// server whose ids are UUIDs. Its first Subject key is the Patient's.
func OptOut(n int) consentstore.Record {
	random := func(what any) []byte {
		sum := sha256.Sum256(fmt.Append(nil, n, " ", what))
		return sum[:]
	}
	uuid := func(b []byte) string { return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16]) }
	const crisp = "https://api.crisphealth.org/definitions/identifier/"
	r := consentstore.Record{
		ID:      uuid(random("consent")),
		Version: consentstore.Version{Number: 1, Updated: 1_700_000_000_000_000 + int64(n)},
		Terms:   `{"category":["http://loinc.org|59284-0"],"provision":{"type":"deny"}}`,
		Subject: []string{"Patient/" + uuid(random("patient")), fmt.Sprintf("%ssmrn|OPTOUT^%.19s", crisp, fmt.Sprintf("%X", random("smrn")))},
		Named:   []string{fmt.Sprint(crisp, "eid|", 100_000_000+n), fmt.Sprint("http://hospital.example.org/mrn|", 700_000_000+n)},
	}
	for block := range 9 {
		r.Joined = append(r.Joined, "~"+base64.RawURLEncoding.EncodeToString(random(block)[:8]))
	}
	return r
}
