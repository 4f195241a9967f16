package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

const diskSize = 64 << 20

// disk is a gateway's data folder: a small tmpfs where mounting is allowed.
type disk struct {
	dir     string
	mounted bool
}

func newDisk(dir string) (*disk, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return &disk{dir, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=64m,mode=0700") == nil}, nil
}

func (d *disk) ballast() string { return filepath.Join(d.dir, "ballast") }

// fill takes what space is left. Without a tmpfs, it limits the size of the
// process's files instead, which fails the same writes with another error.
func (d *disk) fill(pid int) error {
	if !d.mounted {
		return unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 0, Max: unix.RLIM_INFINITY}, nil)
	}
	file, err := os.OpenFile(d.ballast(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	block := make([]byte, 64<<10)
	for range diskSize/len(block) + 1 {
		if _, err = file.Write(block); errors.Is(err, syscall.ENOSPC) {
			return nil
		}
	}
	return errors.Join(errors.New("the disk did not fill"), err)
}

func (d *disk) free(pid int) error {
	if !d.mounted {
		return unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}, nil)
	}
	if err := os.Remove(d.ballast()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d *disk) remove() {
	if d.mounted {
		_ = unix.Unmount(d.dir, unix.MNT_DETACH) // a lazy one cannot be busy
	}
}

func freeze(p *os.Process) error { return p.Signal(syscall.SIGSTOP) }
func thaw(p *os.Process) error   { return p.Signal(syscall.SIGCONT) }
