package cases

import (
	"math"
	"math/bits"
	"slices"
	"unsafe"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/memory"
)

// regionSet gathers the cases, and finds a box among the distinct ones. A query may have hundreds of
// thousands of each, so the regions themselves are made only at the end, when their number is known.
type regionSet struct {
	boxes   [][]float64 // each has its lower bounds, then its upper
	slots   []int32     // a hash table of one more than the index of each box; a collision moves on to the next
	scratch []float64
	cases   []engine.Case
	owners  []int32 // the box of each case
}

// outer is the edge of a side, rounded outward.
func (x *box) outer(s side) float64 {
	e := &x.edges[x.find(s)]
	switch {
	case !e.set && s.isUpper():
		return math.Inf(1)
	case !e.set:
		return math.Inf(-1)
	case s.isUpper() && x.room(s) > 0:
		return e.value.Ceil() + x.room(s)
	case s.isUpper():
		return e.value.Ceil()
	}
	return e.value.Floor() - x.room(s)
}

// findRegion sets b.region to the index of the current box, which it adds if it is new.
func (b *builder) findRegion() bool {
	if b.region != unknown {
		return true
	}
	set, n := &b.regions, len(b.edges)/2
	if set.scratch == nil {
		if err := memory.Expect(16*int64(n), "a box of the query"); err != nil {
			return b.fail(err)
		}
		set.scratch = make([]float64, 2*n)
	}
	for s := range side(2 * n) {
		set.scratch[int(s&1)*n+int(s/2)] = b.outer(s)
	}
	set.makeRoom()
	slot := set.slotOf(set.scratch)
	if *slot == 0 {
		if (len(set.boxes)+1)*n > maxRanges {
			return b.fail(limitError(maxRanges, "input ranges in all its boxes"))
		}
		set.boxes, set.scratch = append(set.boxes, set.scratch), nil
		*slot = int32(len(set.boxes))
	}
	b.region = int(*slot) - 1
	return true
}

// slotOf returns the slot that holds a box, or else the free one where it belongs.
func (set *regionSet) slotOf(box []float64) *int32 {
	var hash uint64
	for _, v := range box {
		hash = bits.RotateLeft64((hash^math.Float64bits(v))*0x9e3779b97f4a7c15, 29) + 1
	}
	for at := hash * 0x9e3779b97f4a7c15 >> 32; ; at++ {
		slot := &set.slots[at&uint64(len(set.slots)-1)]
		if *slot == 0 || slices.EqualFunc(set.boxes[*slot-1], box, sameBits) {
			return slot
		}
	}
}

func sameBits(x, y float64) bool { return math.Float64bits(x) == math.Float64bits(y) }

// makeRoom keeps the table less than half full.
func (set *regionSet) makeRoom() {
	if 2*len(set.boxes) < len(set.slots) {
		return
	}
	set.slots = make([]int32, max(4*len(set.slots), 16))
	for i, box := range set.boxes {
		*set.slotOf(box) = int32(i + 1)
	}
}

// add gives a box a case. One that repeats the case before it shares its memory.
func (set *regionSet) add(box int, constraints []engine.Constraint) {
	same := func(c, d engine.Constraint) bool {
		return sameBits(c.Const, d.Const) && c.Err == d.Err && c.Strict == d.Strict && slices.Equal(c.Terms, d.Terms)
	}
	if last := len(set.cases) - 1; last >= 0 && slices.EqualFunc(set.cases[last], constraints, same) {
		constraints = set.cases[last]
	} else {
		constraints = slices.Clip(slices.Clone(constraints))
	}
	set.cases, set.owners = append(set.cases, constraints), append(set.owners, int32(box))
}

// finish returns the regions, in the order in which their boxes were found.
func (set *regionSet) finish() ([]engine.Region, error) {
	if len(set.boxes) == 0 {
		return nil, nil
	}
	set.slots = nil
	if err := memory.Expect(int64(len(set.boxes))*int64(unsafe.Sizeof(engine.Region{})), "the list of the query's boxes"); err != nil {
		return nil, err
	}
	counts := make([]int32, len(set.boxes))
	for _, box := range set.owners {
		counts[box]++
	}
	grouped := set.cases
	if !slices.IsSorted(set.owners) {
		grouped = make([]engine.Case, len(set.cases))
	}
	regions := make([]engine.Region, len(set.boxes))
	for i, box := range set.boxes {
		n := len(box) / 2
		regions[i] = engine.Region{Lower: box[:n:n], Upper: box[n:], Cases: grouped[:0:counts[i]]}
		grouped = grouped[counts[i]:]
	}
	for i, box := range set.owners {
		regions[box].Cases = append(regions[box].Cases, set.cases[i])
	}
	return regions, nil
}
