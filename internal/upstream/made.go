package upstream

import "net/http"

// Made is a Response that stands in for one of the server's. It takes over body.
func (s *Server) Made(status int, header http.Header, body []byte) *Response {
	return &Response{Status: status, Header: header, Body: body, maxDepth: s.options.MaxDepth}
}
