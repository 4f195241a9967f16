package main

import (
	"context"
	"net"
	"os/exec"
	"runtime"
	"sync"
	"testing"
)

func TestAFreeAddressIsFreeWhileOtherRigsStartProcesses(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the checker runs on Linux only")
	}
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
	for range 2000 {
		address, err := freeAddress()
		if err != nil {
			t.Fatal(err)
		}
		l, err := net.Listen("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		l.Close()
	}
}
