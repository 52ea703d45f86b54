package cli

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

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

// memoryFlag is the flag of every command that loads a model and a query.
type memoryFlag struct {
	Memory byteSize `placeholder:"SIZE" help:"Memory to stay within, such as 500M or 4G. Default: 80% of what the machine or container has."`
}

// limitMemory sets up the garbage collector and the guard for the flag's memory, and returns it.
func (f memoryFlag) limitMemory() int64 {
	givenMemory.Store(int64(f.Memory))
	memory := defaultMemory()
	if f.Memory > 0 {
		memory = min(int64(f.Memory), dataLimit()/5*4)
	}
	tuneCollector(memory)
	return memory
}

const (
	unlimited = 1 << 60
	// leastMemory is what the program may need for the smallest problem. A lower --memory only shrinks the search.
	leastMemory = 96 << 20
	// outsideHeap is the least that is left for the program's code, its libraries and the guard's margin.
	outsideHeap = 48 << 20
)

// machineMemory is what the machine or the cgroup has.
var machineMemory = sync.OnceValue(func() int64 {
	least := uint64(unlimited)
	for _, provider := range []memlimit.Provider{memlimit.FromSystem, memlimit.FromCgroup} {
		if limit, err := provider(); err == nil && limit > 0 {
			least = min(least, limit)
		}
	}
	return int64(least)
})

// defaultMemory is most of the tightest limit that the machine, the cgroup and ulimit set.
func defaultMemory() int64 {
	least := min(machineMemory(), dataLimit())
	if least == unlimited {
		return 4 << 30
	}
	return least / 5 * 4
}

// tunedMemory is what the collector is set up for. Under "serve", each command may ask for another amount.
var tunedMemory atomic.Int64

// tuneCollector makes the collector work hard near the memory limit and not at all on a small
// heap. GOMEMLIMIT and GOGC in the environment have the last word.
func tuneCollector(memory int64) {
	if memory = max(memory, leastMemory); tunedMemory.Swap(memory) == memory {
		return
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memory - max(memory/10, outsideHeap))
	}
	if os.Getenv("GOGC") == "" {
		keepHeadroom(min(128<<20, uint64(memory/4)))
	}
}

// keepHeadroom lets the heap grow by at least headroom bytes between collections. The runtime
// takes only a percentage, so that is set anew after each collection.
func keepHeadroom(headroom uint64) {
	latest := &headroom
	latestHeadroom.Store(latest)
	renewHeadroom(latest)
}

// latestHeadroom is the argument of the latest call of keepHeadroom, which takes the place of earlier ones.
var latestHeadroom atomic.Pointer[uint64]

func renewHeadroom(headroom *uint64) {
	if headroom != latestHeadroom.Load() {
		return
	}
	const smallestHeap = 4 << 20 // the runtime applies the percentage to no less
	const ample = 128 << 20      // a larger heap is mostly numbers, which are quick to collect, and need not double
	live := max(liveHeap(), smallestHeap)
	debug.SetGCPercent(int(100 * max(*headroom, min(live, max(ample, live/8))) / live))
	runtime.AddCleanup(new(*byte), renewHeadroom, headroom)
}

func liveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
