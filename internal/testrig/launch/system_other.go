//go:build !linux

package launch

import (
	"net"
	"os/exec"
)

func dieWithParent(*exec.Cmd) {}

// ProbePort returns a loopback port if it is free, or for 0 any that is.
func ProbePort(port int) (int, error) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IP{127, 0, 0, 1}, Port: port})
	if err != nil {
		return 0, err
	}
	return l.Addr().(*net.TCPAddr).Port, l.Close()
}
