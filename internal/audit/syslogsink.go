package audit

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/consentgate/consentgate/internal/spool"
	"github.com/consentgate/consentgate/internal/textfile"
)

// syslogSink sends RFC 5424 messages over TLS, framed as RFC 5425 says.
type syslogSink struct {
	address string
	dialer  tls.Dialer
	header  string // all that stands between a message's time and its event
}

func newSyslogSink(s Settings) (*syslogSink, error) {
	host, port, err := net.SplitHostPort(s.SyslogAddress)
	if err != nil {
		host, port = strings.Trim(s.SyslogAddress, "[]"), "6514"
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 || !isCode(host) || strings.ContainsAny(host, "/@") {
		return nil, fmt.Errorf("syslog_address looks like host:6514, not %q", s.SyslogAddress)
	}
	config, err := syslogTLS(s)
	if err != nil {
		return nil, err
	}
	machine, _ := os.Hostname()
	if !isCode(machine) {
		machine = "-"
	}
	return &syslogSink{
		address: net.JoinHostPort(host, port),
		dialer:  tls.Dialer{Config: config},
		// ATNA's MSGID, no structured data, and the mark by which RFC 5424 knows UTF-8.
		header: fmt.Sprintf(" %s consentgate %d IHE+RFC-3881 - \ufeff", machine, os.Getpid()),
	}, nil
}

func syslogTLS(s Settings) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.SyslogCA != "" {
		authorities, err := readPEM(s.SyslogCA)
		if err != nil {
			return nil, fmt.Errorf("syslog_ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("syslog_ca: %s holds no PEM certificate", s.SyslogCA)
		}
	}
	if s.SyslogCertificate == "" {
		return config, nil
	}
	// The files are read for each connection, so a renewed certificate needs no reload.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		certificate, err := readPEM(s.SyslogCertificate)
		if err != nil {
			return nil, fmt.Errorf("syslog_certificate: %w", err)
		}
		key, err := readPEM(cmp.Or(s.SyslogKey, s.SyslogCertificate))
		if err != nil {
			return nil, fmt.Errorf("syslog_key: %w", err)
		}
		pair, err := tls.X509KeyPair(certificate, key)
		if err != nil {
			return nil, fmt.Errorf("syslog_certificate and syslog_key: %w", err)
		}
		return &pair, nil
	}
	_, err := config.GetClientCertificate(nil)
	return config, err
}

// readPEM takes a file as editors save it: with a byte-order mark, in UTF-16,
// or indented.
func readPEM(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var clean []byte
	for line := range bytes.Lines(textfile.Decode(data)) {
		clean = append(append(clean, bytes.TrimSpace(line)...), '\n')
	}
	return clean, err
}

// deliver uses one connection for a batch. Syslog has no acknowledgement, but a
// receiver answers the end of our stream by closing its own, and can see that
// end only after it has read all that came before.
func (s *syslogSink) deliver(ctx context.Context, events [][]byte) (none spool.Undelivered, err error) {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	conn, err := s.dialer.DialContext(ctx, "tcp", s.address)
	if err != nil {
		return none, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	closed := make(chan error, 1)
	go func() {
		_, err := io.Copy(io.Discard, conn)
		closed <- err
	}()

	if _, err := conn.Write(s.frames(events)); err != nil {
		return none, err
	}
	select {
	case err := <-closed:
		return none, cmp.Or(err, errors.New("the receiver closed the connection early"))
	default:
	}
	if err := conn.(*tls.Conn).CloseWrite(); err != nil {
		return none, err
	}
	if err := <-closed; err != nil {
		return none, fmt.Errorf("the receiver did not confirm the end of a batch: %w", cmp.Or(ctx.Err(), err))
	}
	return none, nil
}

func (s *syslogSink) frames(events [][]byte) (out []byte) {
	const priority = "<85>1 " // ATNA's: facility 10 (security), severity 5 (notice)
	for _, event := range events {
		recorded := cmp.Or(gjson.GetBytes(event, "recorded").Str, "-")
		length := len(priority) + len(recorded) + len(s.header) + len(event)
		out = fmt.Appendf(out, "%d %s%s%s%s", length, priority, recorded, s.header, event)
	}
	return out
}
