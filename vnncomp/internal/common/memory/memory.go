// Package memory refuses a large allocation that would pass the memory limit of the Go runtime,
// which the program sets from --memory and a Go caller may set with debug.SetMemoryLimit.
package memory

import (
	"errors"
	"fmt"
	"runtime/debug"
	"runtime/metrics"
)

// slight is the size up to which an allocation is not worth a look at the heap.
const slight = 4 << 20

// Expect returns an error if that many more bytes do not fit. The error matches errors.ErrUnsupported,
// and says that what needs them.
func Expect(bytes int64, what string) error {
	limit := debug.SetMemoryLimit(-1)
	if bytes <= slight || bytes <= limit-Held() {
		return nil
	}
	debug.FreeOSMemory()
	if left := limit - Held(); bytes > left {
		return fmt.Errorf("%s needs %d MiB of memory, where the memory limit leaves %d MiB: %w", what, bytes>>20, max(left, 0)>>20, errors.ErrUnsupported)
	}
	return nil
}

// Held is what the runtime has taken from the system and not given back. Its two terms come from one
// reading, for a heap that grows between two readings makes the difference negative.
func Held() int64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	total, released := samples[0].Value.Uint64(), samples[1].Value.Uint64()
	return int64(total - min(released, total))
}
