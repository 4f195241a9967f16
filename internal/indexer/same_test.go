package indexer

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/consentgate/consentgate/consentstore"
	"github.com/consentgate/consentgate/internal/sample"
	"github.com/consentgate/consentgate/internal/scan"
)

var worlds = flag.Uint64("worlds", 5, "how many generated worlds to compare direct look-ups with the index on")

const worldSize = 16

// A world makes up records of people, joined in every way, and Consents about them.
type world struct {
	*site
	*rand.Rand
	patients, consents int
}

func (w *world) chance(percent int) bool { return w.IntN(100) < percent }

func (w *world) anyone() string { return fmt.Sprint("p", w.IntN(worldSize)) }

// patient gives records 2n and 2n+1 the same demographics at times, so that matching alone joins them.
func (w *world) patient(n int, linksByIdentifier bool) scan.Resource {
	identifiers, members := []string{identifier("urn:mrn", fmt.Sprint("p", n))}, []string{}
	if w.chance(15) {
		identifiers = append(identifiers, identifier("urn:family", fmt.Sprint(w.IntN(2))))
	}
	if n%4 < 2 {
		names := strings.Fields("Adaline Bartholomew Cornelia Desmond Quill Ravensworth Szabo Thistlewood")
		members = append(members, fmt.Sprintf(`"name":[{"given":[%q],"family":%q}],"birthDate":"19%d5-03-1%[3]d","gender":"female",`+
			`"address":[{"line":["%[3]d2 %[2]s Street"],"city":"Towson","postalCode":"2%[3]d204"}]`, names[n/4], names[4+n/4], 2+2*(n/4)))
	} else if w.chance(30) {
		identifiers = append(identifiers, identifier(eidSystem, fmt.Sprint(w.IntN(2))))
	}
	if w.chance(15) {
		members = append(members, `"link":[{"type":"seealso","other":{`+reference(w.anyone())+`}}]`)
	} else if linksByIdentifier && w.chance(20) {
		members = append(members, `"link":[{"type":"seealso","other":{`+mrn(w.anyone())+`}}]`)
	}
	return w.put("Patient", fmt.Sprint("p", n), append(members, `"identifier":[`+strings.Join(identifiers, ",")+`]`)...)
}

func (w *world) someConsent(n int) {
	id, status := fmt.Sprint("c", n), "active"
	if w.chance(20) {
		status = "inactive"
	}
	subjects := []string{
		reference(w.anyone()), reference(w.anyone()), mrn(w.anyone()), reference(w.anyone()) + "," + mrn(w.anyone()),
		`"identifier":{"value":"` + w.anyone() + `"}`, `"identifier":` + identifier(eidSystem, "0"), `"identifier":` + identifier("urn:family", "0"),
		`"reference":"http://server/fhir/Patient/` + w.anyone() + `/_history/1"`, `"reference":"Patient?identifier=urn:mrn|` + w.anyone() + `"`,
		`"reference":"http://elsewhere/Patient/` + w.anyone() + `"`,
	}
	w.consent(id, status, subjects[w.IntN(len(subjects))])
}

func (w *world) grow(linksByIdentifier bool) {
	for _, n := range w.Perm(worldSize / 2) {
		// Half of each pair comes now, and the rest later.
		w.patient(2*n+w.patients, linksByIdentifier)
	}
	w.put("Person", fmt.Sprint("g", w.patients), `"link":[{"target":{`+reference(w.anyone())+`}},{"target":{`+reference(w.anyone())+`}}]`)
	w.patients++
	for range 3 {
		w.someConsent(w.consents)
		w.consents++
	}
}

func worldKeys() []string {
	keys := []string{eidSystem + "|0", eidSystem + "|1", "urn:family|0", "urn:family|1"}
	for n := range worldSize {
		keys = append(keys, fmt.Sprint("Patient/p", n), fmt.Sprint("urn:mrn|p", n))
	}
	return keys
}

// answers asks for each key alone, since one key's records could lead to another's.
// It leaves out those that only the index can decide.
func (w *world) answers(x *Index, refusals ...error) map[string][]consentstore.Consent {
	w.Helper()
	all := map[string][]consentstore.Consent{}
	for _, key := range worldKeys() {
		found, err := x.Lookup(w.Context(), []string{key})
		if err != nil && slices.ContainsFunc(append(refusals, errRivals), func(cause error) bool { return strings.Contains(err.Error(), cause.Error()) }) {
			continue
		}
		w.must(err)
		all[key] = found[key]
	}
	return all
}

func TestDirectLookUpsGiveTheIndexsAnswers(t *testing.T) {
	var named, joined, free, refused int
	for seed := range *worlds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &world{site: newSite(t, sample.Options{NoIdentifierModifier: seed%2 == 0}), Rand: rand.New(rand.NewPCG(seed, 8))}
			index := &runner{Index: w.node(w.serve(false), Options{Store: consentstore.NewMemory(), MaxStaleness: time.Hour})}
			var direct *Index
			// Time passes before each step, so only that step's changes are recent.
			step := func(name string, change func()) {
				w.settle(time.Hour)
				direct = w.cutOff(w.serve(true), Options{MaxStaleness: time.Millisecond})
				change()
				got := w.answers(direct) // before the index has stored joins for this step
				for range 3 {            // the index takes in its own join records at the next poll
					w.follow(index)
				}
				w.must(index.Trusted(t.Context()))
				for key, want := range w.answers(index.Index) {
					if _, answered := got[key]; !answered {
						refused++
						continue
					}
					if !slices.Equal(got[key], want) {
						t.Fatalf("%s, %s:\ndirect %v\nindex  %v", name, key, got[key], want)
					}
					if len(want) == 0 {
						free++
					} else if want[0].Named {
						named++
					} else {
						joined++
					}
				}
			}
			step("before any index", func() {
				w.grow(false)
				w.settle(time.Hour)
				direct = w.cutOff(w.serve(true), Options{})
			})
			step("with records and Consents that searches do not show", func() { w.grow(true) })
			step("with Consents changed and deleted", func() {
				w.consent(fmt.Sprint("c", w.IntN(3)), "inactive", reference(w.anyone()))
				w.delete(fmt.Sprint("Consent/c", 3+w.IntN(3)))
			})
			step("with records edited through a node that has no index", func() {
				for _, n := range w.Perm(worldSize)[:3] {
					w.must(direct.Written(t.Context(), w.put("Patient", fmt.Sprint("p", n))))
				}
				gone := "Patient/" + w.anyone()
				w.delete(gone)
				w.must(direct.Refresh(t.Context(), gone))
			})
			step("when all that is old", func() {})

			// The index's feed has stopped. One node was running before the edits, and one starts after them.
			running := direct
			for _, n := range w.Perm(worldSize)[:3] {
				w.put("Patient", fmt.Sprint("p", n))
			}
			w.settle(time.Hour)
			want := w.answers(index.Index)
			for _, node := range []*Index{running, w.cutOff(w.serve(true), Options{})} {
				for key, got := range w.answers(node, errUnsure) {
					for _, consent := range want[key] {
						if !slices.ContainsFunc(got, func(c consentstore.Consent) bool { return c.ID == consent.ID }) {
							t.Errorf("with records edited on the server, %s:\ndirect %v\nindex  %v", key, got, want[key])
						}
					}
				}
			}
		})
	}
	if min(named, joined, free) < int(*worlds) || refused > (named+joined)/20 {
		t.Errorf("the worlds show too little: %d keys named, %d joined, %d free, %d refused", named, joined, free, refused)
	}
}
