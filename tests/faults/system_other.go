//go:build !linux

package main

import (
	"errors"
	"os"
)

type disk struct{}

func newDisk(dir string) (*disk, error) { return &disk{}, os.MkdirAll(dir, 0o700) }

func (*disk) fill(int) error { return errors.ErrUnsupported }
func (*disk) free(int) error { return errors.ErrUnsupported }
func (*disk) remove()        {}

func freeze(*os.Process) error { return errors.ErrUnsupported }
func thaw(*os.Process) error   { return errors.ErrUnsupported }
