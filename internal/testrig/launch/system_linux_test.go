package launch

import (
	"context"
	"net"
	"os/exec"
	"sync"
	"testing"
)

func TestAProbedPortIsFreeWhileProcessesStart(t *testing.T) {
	var starting sync.WaitGroup
	defer starting.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for range 4 {
		starting.Go(func() {
			for ctx.Err() == nil {
				if err := exec.Command("true").Run(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	// The ports are below those that the system hands out, and those of the fault checker.
	free := 0
	for port := 18000; port < 20000; port++ {
		if _, err := ProbePort(port); err != nil {
			continue
		}
		free++
		l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IP{127, 0, 0, 1}, Port: port})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := ProbePort(port); err == nil {
			t.Errorf("port %d is in use, and passes for free", port)
		}
		l.Close()
	}
	if free == 0 {
		t.Error("no port is free")
	}
}
