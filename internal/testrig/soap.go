package testrig

import "testing"

// SOAPTask is one XCPD query for a real SOAP client.
type SOAPTask struct {
	URL string `json:"url"`
	// CA, Certificate and Key are PEM files. The last two may be empty.
	CA          string `json:"ca"`
	Certificate string `json:"certificate"`
	Key         string `json:"key"`
	Given       string `json:"given"`
	Family      string `json:"family"`
	Gender      string `json:"gender"` // M or F
	Born        string `json:"born"`   // YYYYMMDD
}

// SOAPSummary is what the client saw.
type SOAPSummary struct {
	Code    string `json:"code"` // the queryResponseCode
	EID     string `json:"eid"`
	Related bool   `json:"related"` // RelatesTo was the request's MessageID
	Fault   string `json:"fault"`   // its code and reason
}

// SOAPClient runs zeep, and fails the test if that gets neither a response nor a fault.
func SOAPClient(t testing.TB, task SOAPTask) (summary SOAPSummary) {
	t.Helper()
	if err := runClient(t, task, &summary, python(t, "zeep"), clientFile("zeep_client.py")); err != nil {
		t.Fatal(err)
	}
	return summary
}
