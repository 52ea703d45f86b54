package crown

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
)

// SplitRange picks the point at which to split a range of a row, and reports whether each child is smaller than its
// parent, and could have a better relaxation. A ReLU is split at 0, another function where it says, and anything else
// in the middle.
func SplitRange[T cpu.Float](p *plan.Plan[T], row int32, lo, hi T) (at bound.Split, smaller bool) {
	k := p.LayerOf(row)
	l := &p.Layers[k]
	at = bound.Split{Row: row, Layer: int32(k), Lo: float64(lo), Hi: float64(hi)}
	inside := func() bool { return at.Lo < at.Point && at.Point < at.Hi }
	if l.Kind == plan.Curve {
		at.Point = float64(T(l.F.Split(at.Lo, at.Hi)))
	}
	if !inside() {
		at.Point = float64(T(max(at.Lo, -plan.Huge[T]())/2 + min(at.Hi, plan.Huge[T]())/2))
	}
	return at, inside() && (l.Kind != plan.Curve || !l.F.Straight(at.Lo, at.Hi))
}

// splitAt is SplitRange for a neuron in a lane, but a step function is split at a jump.
func (b *Batch[T]) splitAt(lane int, row int32) (at bound.Split, smaller bool) {
	if step, ok := b.openStep(lane, row); ok {
		row = step
	}
	at, smaller = SplitRange(b.plan, row, b.lo[b.at(row, lane)], b.hi[b.at(row, lane)])
	switch l := &b.plan.Layers[at.Layer]; {
	case l.Kind != plan.Curve:
	case l.F.Straight(at.Lo, at.Hi):
		return at, false
	case !l.F.Stepwise():
	case isConstant(l.F, at.Lo, at.Hi):
		return at, false
	default:
		if jump, found := splitAtJump[T](l.F, at, b.rises(row, lane)); found {
			return jump, true
		}
	}
	return at, smaller
}

// applySplit gives the two children of a split to a lane and the next.
func (b *Batch[T]) applySplit(lane int, at bound.Split) {
	for side := range 2 {
		c := at.Child(side, nil)
		b.setRange(lane+side, int(c.Layer), c.Row, T(c.Lo), T(c.Hi))
	}
}

// chooseSplits picks the split of each parent, which is in a pair of lanes. With more than one trial this is strong
// branching: it bounds both children of each candidate with the parent's relaxation, and takes the least sum.
func (w *nodeWorker[T]) chooseSplits(parents []*bound.Node, trials int) (chosen [Lanes / 2]bound.Split) {
	b := w.b
	var best [Lanes / 2]float64
	for i, parent := range parents {
		chosen[i], best[i] = parent.Candidates[0], inf
	}
	for trial := 0; trial < trials && trials > 1; trial++ {
		tried := func(parent *bound.Node) bound.Split { return parent.Candidates[min(trial, len(parent.Candidates)-1)] }
		for i, parent := range parents {
			b.applySplit(2*i, tried(parent))
		}
		b.backward()
		for i, parent := range parents {
			at := tried(parent)
			if sum := b.upper[2*i] + b.upper[2*i+1]; sum < best[i] {
				chosen[i], best[i] = at, sum
			}
			for side := range 2 {
				b.setRange(2*i+side, int(at.Layer), at.Row, T(at.Lo), T(at.Hi))
			}
		}
	}
	return chosen
}
