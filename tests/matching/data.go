package main

import (
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/consentgate/consentgate/internal/match"
)

// A set is records to store, and queries whose right answers are known.
type set struct {
	name    string
	records map[string]match.Demographics // by id
	queries []query
}

type query struct {
	match.Demographics
	// want is the id of the right record, or "" if there is none.
	want string
	// undecided is for a pair that the set itself calls a possible match.
	undecided bool
	tuning    bool
}

// complete reports whether the opt-out API would take the query.
func (q query) complete() bool {
	return q.Names[0].Family != "" && len(q.Names[0].Given) > 0 && len(q.BirthDate) == len(time.DateOnly)
}

func readCSV(path string) (rows []map[string]string, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	r := csv.NewReader(file)
	r.FieldsPerRecord, r.TrimLeadingSpace = -1, true
	lines, err := r.ReadAll()
	if err != nil {
		return nil, fmt.Errorf("%s is not a table: %w", path, err)
	}
	if len(lines) < 2 {
		return nil, fmt.Errorf("%s has no rows", path)
	}
	for _, line := range lines[1:] {
		row := map[string]string{}
		for i, name := range lines[0][:min(len(line), len(lines[0]))] {
			row[name] = strings.TrimSpace(line[i])
		}
		rows = append(rows, row)
	}
	return rows, nil
}

func present(texts ...string) (kept []string) {
	for _, text := range texts {
		if text = strings.TrimSpace(text); text != "" {
			kept = append(kept, text)
		}
	}
	return kept
}

// date is "" for what is no date. A year of two digits is the latest that is not after 2025.
func date(text string) string {
	for _, layout := range []string{"2006-01-02", "20060102", "2006/01/02", "1/2/2006", "1-2-2006", "1/2/06"} {
		if day, err := time.Parse(layout, text); err == nil {
			if layout == "1/2/06" && day.Year() > 2025 {
				day = day.AddDate(-100, 0, 0)
			}
			return day.Format(time.DateOnly)
		}
	}
	return ""
}

func ssn(number string) []match.Identifier {
	if number == "" {
		return nil
	}
	return []match.Identifier{{System: match.SSNSystem, Value: number}}
}

// febrl numbers its people. Even ones are for tuning. With half, the originals
// of every other pair of numbers are left out, so their queries have no match.
func febrl(dir string, half bool) (set, error) {
	s := set{name: "FEBRL 4", records: map[string]match.Demographics{}}
	if half {
		s.name += ", half with no match"
	}
	for _, file := range []string{"dataset4a.csv", "dataset4b.csv"} {
		rows, err := readCSV(filepath.Join(dir, "febrl", file))
		if err != nil {
			return s, err
		}
		for _, row := range rows {
			id, kind, _ := strings.Cut(strings.TrimPrefix(row["rec_id"], "rec-"), "-")
			number, err := strconv.Atoi(id)
			if err != nil {
				return s, fmt.Errorf("%s: the id %q is not rec-N-…", file, row["rec_id"])
			}
			d := match.Demographics{
				Names:  []match.Name{{Family: row["surname"], Given: present(row["given_name"])}},
				Gender: "unknown", BirthDate: date(row["date_of_birth"]), Identifiers: ssn(row["soc_sec_id"]),
				Addresses: []match.Address{{
					Lines: present(row["street_number"]+" "+row["address_1"], row["address_2"]),
					City:  row["suburb"], State: row["state"], PostalCode: row["postcode"],
				}},
			}
			if half && number/2%2 == 1 {
				id = ""
			}
			if kind != "org" {
				s.queries = append(s.queries, query{Demographics: d, want: id, tuning: number%2 == 0})
			} else if id != "" {
				s.records[id] = d
			}
		}
	}
	return s, nil
}

// cdc tunes on the first query, the third, and so on.
func cdc(dir string) (set, error) {
	s := set{name: "CDC", records: map[string]match.Demographics{}}
	read := func(row map[string]string) match.Demographics {
		d := match.Demographics{
			Names:  []match.Name{{Family: row["LAST"], Given: present(row["FIRST"]), Suffix: present(row["SUFFIX"])}},
			Gender: map[string]string{"M": "male", "F": "female"}[row["GENDER"]], BirthDate: date(row["BIRTHDATE"]), Identifiers: ssn(row["SSN"]),
			Addresses: []match.Address{{
				Lines: present(strings.Split(row["ADDRESS"], `\n`)...), City: row["CITY"], State: row["STATE"], PostalCode: row["ZIP"],
			}},
		}
		if row["MAIDEN"] != "" {
			d.Names = append(d.Names, match.Name{Use: "maiden", Family: row["MAIDEN"]})
		}
		return d
	}
	seeds, err := readCSV(filepath.Join(dir, "cdc-recordlinker", "nbs_seed.csv"))
	if err != nil {
		return s, err
	}
	for _, row := range seeds {
		s.records[row["Match Id"]] = read(row)
	}
	rows, err := readCSV(filepath.Join(dir, "cdc-recordlinker", "better_test.csv"))
	for i, row := range rows {
		q := query{Demographics: read(row), undecided: row["Expected Result"] == "possible_match", tuning: i%2 == 0}
		if row["Expected Result"] != "no_match" {
			q.want = row["Match Id"]
		}
		s.queries = append(s.queries, q)
	}
	return s, err
}
