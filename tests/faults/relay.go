package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/consentgate/consentgate/internal/testrig/launch"
)

var givenPorts sync.Map

// freeAddress is a loopback address below the range of ports that the system
// hands out, so that nothing takes it while its server is down.
func freeAddress() (string, error) {
	for range 100 {
		port, err := launch.ProbePort(20000 + rand.IntN(12000))
		if _, given := givenPorts.LoadOrStore(port, true); err == nil && !given {
			return fmt.Sprint("127.0.0.1:", port), nil
		}
	}
	return "", errors.New("no loopback port from 20000 to 32000 is free")
}

func portOf(address string) string { return address[strings.LastIndexByte(address, ':')+1:] }

// relay is the network between one gateway and one Redis process.
type relay struct {
	net.Listener
	target func() string
	// answers rewrites what the target sends, if it is set.
	answers atomic.Pointer[strings.Replacer]

	delay atomic.Int64 // each way, as a time.Duration
	// cut keeps bytes back without closing anything. They arrive once it is
	// cleared, as TCP's retransmissions do after a partition.
	cut     atomic.Bool
	held    atomic.Int64 // how many reads were delayed or kept back
	stopped atomic.Bool
}

func startRelay(target func() string) (*relay, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	r := &relay{Listener: l, target: target}
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			go r.connect(client)
		}
	}()
	return r, nil
}

func (r *relay) connect(client net.Conn) {
	server, err := net.Dial("tcp", r.target())
	if err != nil {
		client.Close()
		return
	}
	go r.copy(server, client, nil)
	r.copy(client, server, r.answers.Load())
}

func (r *relay) copy(to, from net.Conn, rewrite *strings.Replacer) {
	defer to.Close()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if delay := time.Duration(r.delay.Load()); delay > 0 || r.cut.Load() {
			r.held.Add(1)
			time.Sleep(delay)
			for r.cut.Load() && !r.stopped.Load() {
				time.Sleep(pollEvery)
			}
		}
		if err != nil {
			return
		}
		data := buffer[:n]
		if rewrite != nil {
			data = []byte(rewrite.Replace(string(data)))
		}
		if _, err := to.Write(data); err != nil {
			return
		}
	}
}

func (r *relay) stop() {
	r.stopped.Store(true)
	r.Close()
}
