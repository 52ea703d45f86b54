package forward

import (
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
)

// slabs is the memory of the patches. That of one step goes to a later step, since fresh pages cost more than the
// products that fill them. It is safe for concurrent use.
type slabs struct {
	peak atomic.Int64 // of bytes

	mu    sync.Mutex
	bytes int64         // in use, by the patches and by the forms that the generators keep
	used  [][][]float64 // by step; the length of each is what has been taken
	free  [][]float64
}

// A step's first slabs are small, so that a small net takes little.
const smallestSlab, largestSlab = 1 << 8, 1 << 18

func (m *slabs) reset(steps int) {
	for step := range m.used {
		m.release(step)
	}
	m.used = make([][][]float64, steps)
	m.bytes = 0
	m.peak.Store(0)
}

// count adds to the bytes in use. The caller holds the lock, or is the only user.
func (m *slabs) count(bytes int64) {
	m.bytes += bytes
	m.peak.Store(max(m.peak.Load(), m.bytes))
}

// take returns n zeros, which last until their step is released.
func (m *slabs) take(step, n int) []float64 {
	m.mu.Lock()
	used := m.used[step]
	if len(used) == 0 || len(used[len(used)-1])+n > cap(used[len(used)-1]) {
		used = append(used, m.slab(max(n, min(smallestSlab<<min(len(used), 16), largestSlab))))
		m.used[step] = used
	}
	last := &used[len(used)-1]
	*last = (*last)[:len(*last)+n]
	numbers := (*last)[len(*last)-n : len(*last) : len(*last)]
	m.count(8 * int64(n))
	m.mu.Unlock()
	clear(numbers)
	return numbers
}

// slab returns an empty slab with room for at least n numbers.
func (m *slabs) slab(n int) []float64 {
	for i, slab := range m.free {
		if cap(slab) >= n {
			m.free = slices.Delete(m.free, i, i+1)
			return slab
		}
	}
	// Patches grow from one layer to the next, so the slabs that are too small would pile up.
	for dropped := 0; dropped < n && len(m.free) > 0; {
		dropped += cap(m.free[0])
		m.free = slices.Delete(m.free, 0, 1)
	}
	return cpu.NewMatrices[float64](1, n/lanes+1)[0][:0]
}

// release frees the memory of a step, and reports whether it had any.
func (m *slabs) release(step int) bool {
	used := m.used[step]
	for _, slab := range used {
		m.count(-8 * int64(len(slab)))
		if cap(slab) >= largestSlab {
			m.free = append(m.free, slab[:0])
		}
	}
	m.used[step] = nil
	return len(used) > 0
}
