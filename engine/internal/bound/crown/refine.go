package crown

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/work"
)

// sweepBoxes bounds every neuron for a different box in each lane. The boxes are in the input rows
// of lo and hi, and lie within that of root. It returns the view of what is alive in any of them, which is
// cut short if the context ended.
func (b *Batch[T]) sweepBoxes(ctx context.Context, root *Bounds[T], varying *[Lanes][]int32, refine bound.Refinement) plan.View {
	b.slack = nil
	b.recorder.forgetRefined()
	b.startForward(root.View[0], varying, false)
	for k := 1; k < len(root.View) && work.Proceed(ctx); k++ {
		b.propagate(k, root, 1)
		most := refine.Others
		if b.plan.Layers[k].Kind == plan.ReLU {
			most = refine.ReLUs
		}
		if most > 0 && (b.plan.Layers[k].Depth > 0 || b.sets != nil && k < len(root.View)-1) {
			b.refine(ctx, k, most)
		}
		b.finishLayer(k, nil)
	}
	return b.forward.view
}

type unstable struct {
	row   int32
	worst float32 // the largest error of its chord
}

// refine narrows the widest ranges of layer k, at most that many in each lane, by a backward pass for each side.
func (b *Batch[T]) refine(ctx context.Context, k, most int) {
	f, rounds, relu := b.forward, 0, b.plan.Layers[k].Kind == plan.ReLU
	for lane := range Lanes {
		f.unstable[lane] = f.unstable[lane][:0]
	}
	for _, row := range f.view[k].Unstable {
		hi := cpu.Row(b.hi, row)
		for lane, l := range cpu.Row(b.lo, row) {
			if u := hi[lane]; relu && min(-l, u) > 0 {
				f.unstable[lane] = append(f.unstable[lane], unstable{row, float32(l * u / (l - u))})
			} else if !relu && u-l > 1e-4*max(-l, u) {
				f.unstable[lane] = append(f.unstable[lane], unstable{row, float32(u - l)})
			}
		}
	}
	for lane, list := range f.unstable {
		switch {
		case len(list) > 2*most: // refining a small part of a layer gains little
			f.unstable[lane] = list[:0]
		case len(list) > most:
			slices.SortFunc(list, func(a, b unstable) int { return cmp.Compare(b.worst, a.worst) })
		}
		rounds = max(rounds, min(len(f.unstable[lane]), most))
	}

	var atoms [Lanes]Atom
	for i := 0; i < rounds && work.Proceed(ctx); i++ {
		for lane, list := range f.unstable {
			b.setGoal(lane, nil)
			if i < len(list) {
				atoms[lane] = Atom{Row: list[i].row, Sign: 1}
				b.setGoal(lane, atoms[lane:lane+1])
			}
		}
		b.narrowView(f.view)
		for _, side := range [...][]T{b.hi, b.lo} {
			b.deepPoly()
			for lane, goal := range b.goals {
				if goal == nil {
					continue
				}
				a := &goal[0]
				if at := int(a.Row)*Lanes + lane; b.upper[lane] < a.Sign*float64(side[at]) {
					side[at] = T(a.Sign) * plan.Up[T](b.upper[lane])
					b.recorder.addRefined(lane, *a)
				}
				a.Sign = -1
			}
		}
	}
}

// inputLosses estimates how much of each lane's bound is lost through each of its varying inputs, after
// sweepBoxes and backward. It returns nil if there were too many of them to follow.
func (b *Batch[T]) inputLosses() [][Lanes]T {
	f := b.forward
	if len(f.generators) == 0 {
		return nil
	}
	losses := f.losses[:max(len(f.generators), f.packed)]
	clear(losses)
	for k := 1; k < len(b.view)-1; k++ {
		rows := tunable(b.plan, b.view, k)
		if b.plan.Layers[k].Kind == plan.Product {
			cpu.ProductGap(b.view[k].Products, f.gap, f.reach)
		}
		cpu.Set(rows, f.shift, 0)
		for _, g := range f.generators {
			f.addMagnitudes(rows, f.shift, g)
		}
		if f.packed > 0 {
			b.addPackedLosses(rows, losses)
			continue
		}
		for i, g := range f.generators {
			cpu.Blame(rows, b.coef, f.gap, g, f.shift, &losses[i])
		}
	}
	return losses
}

// addPackedLosses is cpu.Blame for packed generators.
func (b *Batch[T]) addPackedLosses(rows []int32, losses [][Lanes]T) {
	f := b.forward
	abs := func(x T) T { return T(math.Abs(float64(x))) }
	for lane, goal := range b.goals {
		for i := 0; i < len(rows) && goal != nil; i++ {
			at := int(rows[i]) * Lanes
			cost := abs(b.coef[at+lane]*f.gap[at]) / (f.shift[at] + 1e-30)
			for j := range losses {
				losses[j][lane] += cost * abs(f.generators[j/Lanes][at+j%Lanes])
			}
		}
	}
}
