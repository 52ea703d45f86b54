package cases

import (
	"math"
	"math/bits"
	"slices"

	"deepmip/engine"
)

// regionSet finds a region by its box.
type regionSet struct {
	byHash  map[uint64]int // a collision moves on to the next key
	scratch []float64      // the lower bounds, then the upper
}

// outer is the edge of a side, rounded outward.
func (x *box) outer(s side) float64 {
	e := &x.edges[x.find(s)]
	switch {
	case !e.set && s.isUpper():
		return math.Inf(1)
	case !e.set:
		return math.Inf(-1)
	case s.isUpper():
		return e.value.Ceil()
	}
	return e.value.Floor()
}

// findRegion sets b.region to the region of the current box, which it adds if it is new.
func (b *builder) findRegion() bool {
	if b.region != unknown {
		return true
	}
	set, n := &b.regions, len(b.edges)/2
	if set.byHash == nil {
		set.byHash = map[uint64]int{}
	}
	if set.scratch == nil {
		set.scratch = make([]float64, 2*n)
	}
	var hash uint64
	for s := range side(2 * n) {
		v := b.outer(s)
		set.scratch[int(s&1)*n+int(s/2)] = v
		hash = bits.RotateLeft64((hash^math.Float64bits(v))*0x9e3779b97f4a7c15, 29) + 1
	}
	lower, upper := set.scratch[:n:n], set.scratch[n:]
	for ; ; hash++ {
		i, taken := set.byHash[hash]
		if !taken {
			break
		}
		if r := &b.problem.Regions[i]; slices.Equal(r.Lower, lower) && slices.Equal(r.Upper, upper) {
			b.region = i
			return true
		}
	}
	b.region = len(b.problem.Regions)
	if (b.region+1)*n > maxRanges {
		return b.fail(limitError(maxRanges, "input ranges in all its boxes"))
	}
	set.byHash[hash], set.scratch = b.region, nil
	b.problem.Regions = append(b.problem.Regions, engine.Region{Lower: lower, Upper: upper})
	return true
}
