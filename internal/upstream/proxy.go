package upstream

import (
	"errors"
	"io"
	"maps"
	"net/http"
)

// Proxy sends a request to the FHIR server and writes the answer to w. It
// reports a failure by an error, or by panicking with http.ErrAbortHandler.
// The request is its own to change.
type Proxy func(w http.ResponseWriter, r *http.Request) error

// Handler makes a Proxy of an http.Handler.
func Handler(h http.Handler) Proxy {
	return func(w http.ResponseWriter, r *http.Request) error {
		h.ServeHTTP(w, r)
		return nil
	}
}

// Direct makes a Proxy of a transport, which is sent each request as it is.
func Direct(transport http.RoundTripper, scheme string) Proxy {
	return func(w http.ResponseWriter, r *http.Request) error {
		r.URL.Scheme, r.URL.Host = scheme, r.Host
		res, err := transport.RoundTrip(r)
		if err != nil {
			return err
		}
		defer res.Body.Close()
		if res.StatusCode < http.StatusOK {
			return errors.New("it switched protocols")
		}
		if held, ok := w.(*recorder); ok {
			held.live = res.Header
			held.WriteHeader(res.StatusCode)
			err = held.fill(res.Body)
		} else {
			maps.Copy(w.Header(), res.Header)
			w.WriteHeader(res.StatusCode)
			_, err = io.Copy(w, res.Body)
		}
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		return nil
	}
}
