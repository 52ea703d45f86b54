package cli

import (
	"fmt"
	"os"
	"syscall"

	"deepmip/vnncomp/internal/common/memory"
)

// dataLimit is the limit that ulimit -d or -v sets on the memory that may be written.
func dataLimit() int64 {
	var data, addresses syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_DATA, &data) != nil || syscall.Getrlimit(syscall.RLIMIT_AS, &addresses) != nil {
		return unlimited
	}
	limit := int64(min(data.Cur, unlimited))
	if addresses.Cur < unlimited { // the runtime's reserved addresses count against it too
		size, now := readStatm()
		limit = min(limit, max(int64(addresses.Cur)-(size-now.mapped), leastMemory))
	}
	return limit
}

// currentUsage includes what libraries have allocated.
func currentUsage() usage {
	_, now := readStatm()
	return now
}

// readStatm also returns the size of the address space.
func readStatm() (size int64, now usage) {
	var ignored int64
	text, _ := os.ReadFile("/proc/self/statm") // scanning then fails
	if _, err := fmt.Sscan(string(text), &size, &now.resident, &ignored, &ignored, &ignored, &now.mapped); err != nil {
		held := memory.Held()
		return held, usage{held, held}
	}
	page := int64(os.Getpagesize())
	return size * page, usage{now.resident * page, now.mapped * page}
}
