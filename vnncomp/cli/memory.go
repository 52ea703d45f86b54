package cli

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// byteSize is a flag such as 500M or 1.5GiB. Every unit is a power of 1024.
type byteSize int64

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *byteSize) UnmarshalText(text []byte) error {
	number := strings.TrimSuffix(strings.TrimSuffix(strings.ToUpper(string(text)), "B"), "I")
	unit := 1.0
	for i, prefix := range []string{"K", "M", "G", "T"} {
		if rest, ok := strings.CutSuffix(number, prefix); ok {
			number, unit = rest, float64(int64(1)<<(10*(i+1)))
			break
		}
	}
	value, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if bytes := value * unit; err != nil || !(bytes >= 1<<20 && bytes < 1<<62) {
		return fmt.Errorf("expected a size of at least 1M, such as 500M or 4G, but got %q", text)
	}
	*s = byteSize(value * unit)
	return nil
}

// defaultMemory is most of the tightest limit that the machine, the cgroup and ulimit set.
func defaultMemory() int64 {
	const unknown = 1 << 60
	least := uint64(unknown)
	for _, provider := range []memlimit.Provider{memlimit.FromSystem, memlimit.FromCgroup, fromUlimit} {
		if limit, err := provider(); err == nil && limit > 0 {
			least = min(least, limit)
		}
	}
	if least == unknown {
		return 4 << 30
	}
	return int64(least / 5 * 4)
}

// tuneCollector makes the collector work hard near the memory limit and not at all on a small
// heap. GOMEMLIMIT and GOGC in the environment have the last word.
func tuneCollector(memory int64) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memory / 10 * 9)
	}
	if os.Getenv("GOGC") == "" {
		keepHeadroom(min(128<<20, uint64(memory/4)))
	}
}

// keepHeadroom lets the heap grow by at least headroom bytes between collections. The runtime
// takes only a percentage, so that is set anew after each collection.
func keepHeadroom(headroom uint64) {
	const smallestHeap = 4 << 20 // the runtime applies the percentage to no less
	const ample = 512 << 20      // a larger heap is mostly numbers, which are quick to collect, and need not double
	live := max(liveHeap(), smallestHeap)
	debug.SetGCPercent(int(100 * max(headroom, min(live, max(ample, live/8))) / live))
	runtime.AddCleanup(new(*byte), keepHeadroom, headroom)
}

func liveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// heldMemory is what the process has not given back. Its two terms come from one reading, for a heap
// that grows between two readings makes the difference negative.
func heldMemory() uint64 {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	total, released := samples[0].Value.Uint64(), samples[1].Value.Uint64()
	return total - min(released, total)
}
