package main

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"github.com/tidwall/gjson"
)

// service is an HTTP server in this process that can go down and come back.
type service struct {
	address string
	handler http.Handler
	server  *http.Server
}

func (s *service) url() string { return "http://" + s.address }

func (s *service) start() error {
	l, err := net.Listen("tcp", s.address)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: s.handler}
	s.server = server
	go func() { _ = server.Serve(l) }() // it ends with stop
	return nil
}

// stop breaks the open connections too.
func (s *service) stop() {
	if s.server != nil {
		s.server.Close()
	}
}

// auditSink takes batches of AuditEvents, and notes which requests they are about.
type auditSink struct{ requests sync.Map }

const requestPrefix = "load-"

var requestID = regexp.MustCompile(`"` + requestPrefix + `(\d+)"`)

func (s *auditSink) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	for _, match := range requestID.FindAllSubmatch(body, -1) {
		id, _ := strconv.ParseInt(string(match[1]), 10, 64) // they are digits
		s.requests.Store(id, true)
	}
	created := json.RawMessage(`{"response":{"status":"201 Created"}}`)
	w.Header().Set("Content-Type", fhirJSON)
	_ = json.NewEncoder(w).Encode(map[string]any{
		"resourceType": "Bundle", "type": "batch-response",
		"entry": slices.Repeat([]json.RawMessage{created}, int(gjson.GetBytes(body, "entry.#").Int())),
	})
}

func (s *auditSink) has(request int64) bool {
	_, has := s.requests.Load(request)
	return has
}
