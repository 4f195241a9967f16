package launch

import (
	"os/exec"
	"syscall"
)

// dieWithParent covers a panic or a time-out, after which nothing calls Stop.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
