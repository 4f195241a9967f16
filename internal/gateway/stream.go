package gateway

import (
	"io"
	"net/http"

	"github.com/klauspost/compress/gzip"

	"github.com/consentgate/consentgate/internal/exchange"
)

// streamed is an Answer in Pieces as one that Streams.
func streamed(answer *exchange.Answer) *exchange.Answer {
	return &exchange.Answer{Status: answer.Status, Header: http.Header{"Content-Type": jsonType}, Stream: func(w io.Writer) error {
		for piece := range answer.Pieces {
			if _, err := w.Write(piece); err != nil {
				return err
			}
		}
		return nil
	}}
}

// streamer sends the headers with the first bytes, so that a stream that fails
// before then still gets a proper error.
type streamer struct {
	*reply
	answer  *exchange.Answer
	rewrite bool // each write is whole JSON values
	body    io.Writer
	zipped  *gzip.Writer
}

func (s *streamer) run() error {
	if s.r.Method != http.MethodHead {
		if err := s.answer.Stream(s); err != nil {
			return err
		}
	}
	if s.begin(); s.zipped != nil {
		defer compressors.Put(s.zipped)
		return s.zipped.Close()
	}
	return nil
}

func (s *streamer) begin() {
	if s.body != nil {
		return
	}
	s.body = s.w
	if header := s.headers(s.answer, nil); s.rewrite && s.takesGzip() {
		header.Set("Content-Encoding", "gzip")
		s.zipped = compressor(s.w)
		s.body = s.zipped
	}
	s.w.WriteHeader(s.answer.Status)
}

func (s *streamer) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	s.begin()
	out := p
	if s.rewrite {
		out = s.rewriter.Outbound(p, s.public)
	}
	_, err := s.body.Write(out)
	return len(p), err
}
