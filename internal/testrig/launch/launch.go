// Package launch builds the consentgate binary, and runs it and other servers
// as processes, for tests, the fault checker and the benchmark.
package launch

import (
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"
)

// Build compiles the binary into dir. The working folder must be in the repository.
func Build(ctx context.Context, dir string, flags ...string) (string, error) {
	binary := filepath.Join(dir, "consentgate")
	if runtime.GOOS == "windows" {
		binary += ".exe"
	}
	args := append([]string{"build", "-buildvcs=false", "-ldflags=-w", "-o", binary}, flags...)
	out, err := exec.CommandContext(ctx, "go", append(args, "github.com/consentgate/consentgate/cmd/consentgate")...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("building consentgate: %w\n%s", err, out)
	}
	return binary, nil
}

// DependOnSources opens the binary's source folders under root. The go command
// cannot see what a child process reads, and would reuse a test's cached pass
// after they changed.
func DependOnSources(root string) error {
	entries, err := os.ReadDir(root)
	for _, entry := range entries {
		if name := entry.Name(); err == nil && entry.IsDir() && name != "tests" && name != "docs" && !strings.HasPrefix(name, ".") {
			err = filepath.WalkDir(filepath.Join(root, name), func(_ string, _ fs.DirEntry, err error) error { return err })
		}
	}
	return err
}

// Command runs a program in dir, and has Caddy keep its files there too.
func Command(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+filepath.Join(dir, "data"), "XDG_CONFIG_HOME="+filepath.Join(dir, "config"))
	return cmd
}

// GlobalOptions begins a Caddyfile that listens on loopback alone, saves no
// configuration and installs no root certificate. admin is an address or "off".
func GlobalOptions(admin string, more string) string {
	return fmt.Sprintf("{\n\tadmin %s\n\tpersist_config off\n\tauto_https off\n\tskip_install_trust\n\tdefault_bind 127.0.0.1\n\t%s\n}\n", admin, more)
}

// Process is a running program.
type Process struct {
	Cmd    *exec.Cmd
	log    string
	exited chan struct{}
}

// Start starts cmd, with its output in a new file in cmd.Dir.
func Start(cmd *exec.Cmd) (*Process, error) {
	log, err := os.CreateTemp(cmd.Dir, "output-*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd)
	p := &Process{Cmd: cmd, log: log.Name(), exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		defer close(p.exited)
		// Linux takes the end of this thread for the parent's death.
		runtime.LockOSThread()
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait() // the status is in ProcessState
		}
	}()
	return p, <-started
}

// Output is what the process has printed so far.
func (p *Process) Output() string {
	out, err := os.ReadFile(p.log)
	if err != nil {
		return err.Error()
	}
	return string(out)
}

// Await polls until ready holds. It fails if the process ends, or after a minute.
func (p *Process) Await(ready func() bool) error { return p.AwaitWithin(time.Minute, ready) }

// AwaitWithin is Await with another limit.
func (p *Process) AwaitWithin(limit time.Duration, ready func() bool) error {
	for deadline := time.After(limit); !ready(); {
		select {
		case <-p.exited:
			return fmt.Errorf("%s ended (%s):\n%s", p.Cmd.Path, p.Cmd.ProcessState, p.Output())
		case <-deadline:
			return fmt.Errorf("%s did not get ready in %s:\n%s", p.Cmd.Path, limit, p.Output())
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil
}

// Wait returns the exit code. It kills a process that outlasts the limit.
func (p *Process) Wait(limit time.Duration) int {
	select {
	case <-p.exited:
	case <-time.After(limit):
		p.Kill()
	}
	return p.Cmd.ProcessState.ExitCode()
}

// Stop ends the process as Ctrl-C does, and returns its exit code.
func (p *Process) Stop() int {
	if p.Cmd.Process.Signal(os.Interrupt) != nil {
		p.Kill()
	}
	return p.Wait(20 * time.Second)
}

// Kill ends the process as a crash does.
func (p *Process) Kill() {
	_ = p.Cmd.Process.Kill() // fails only when it has already ended
	<-p.exited
}

var prober = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// Answers is a condition for Await: that a GET of url gives 200.
func Answers(url string) func() bool {
	return func() bool {
		res, err := prober.Get(url)
		if err != nil {
			return false
		}
		defer res.Body.Close()
		return res.StatusCode == http.StatusOK
	}
}
