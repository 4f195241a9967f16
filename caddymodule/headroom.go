package caddymodule

import (
	"os"
	"sync"
)

// headroom is never touched, so it takes no memory itself. The garbage collector
// counts it as live, and lets that much more garbage gather between its runs. A
// gateway's real heap is so small that it would otherwise run many times a second,
// for a tenth of the processor. Whoever tunes the collector is left to do so.
var headroom = sync.OnceValue(func() []byte {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return nil
	}
	return make([]byte, 32<<20)
})
