package skew

import (
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

var (
	seconds int64   // what the assembly adds
	kernel  uintptr // the vDSO's clock_gettime
)

// intercept has the runtime call the assembly in place of the vDSO.
func intercept()

func init() {
	file := os.Getenv(Variable)
	if file == "" {
		return
	}
	read(file)
	if intercept(); kernel == 0 {
		panic("skew: this system has no vDSO")
	}
	go func() {
		for range time.Tick(200 * time.Millisecond) {
			read(file)
		}
	}()
}

func read(file string) {
	text, err := os.ReadFile(file)
	if err != nil {
		panic(err)
	}
	offset, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		panic(err)
	}
	atomic.StoreInt64(&seconds, offset)
}
