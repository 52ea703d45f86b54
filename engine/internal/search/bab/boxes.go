package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// boxWork is one worker's state while it bounds a batch of boxes.
type boxWork[T cpu.Float] struct {
	*Inputs[T]
	b     *crown.Batch[T]
	view  plan.View
	boxes []*box

	open    [lanes][]openCase
	atoms   [lanes]atomSet
	planes  [lanes][]plane // for each of those
	blocked [lanes]bool
	// The largest allowance for a runtime's rounding in a lane's open cases, and that for the bound's own.
	allowed, rounded [lanes]float64
	numbers          []float64 // memory for the planes and clipped boxes
	scribe           boxScribe
}

// openCase is a case that may still be met in part of a box.
type openCase struct {
	*spec.Case  // with only its binding atoms
	whole       *spec.Case
	lo, hi, mix []float64
	bound       float64
	noted       caseNote
}

func (w *boxWork[T]) floats(n int) []float64 {
	if len(w.numbers)+n > cap(w.numbers) {
		w.numbers = make([]float64, 0, 2*(cap(w.numbers)+n))
	}
	w.numbers = w.numbers[:len(w.numbers)+n]
	return w.numbers[len(w.numbers)-n : len(w.numbers) : len(w.numbers)]
}

func (w *boxWork[T]) copyOf(s []float64) []float64 { return append(w.floats(len(s))[:0], s...) }

// What the bookkeeping costs, as work: for a box, for each of its cases, and for each axis of those.
const boxCost, caseCost, axisCost = 800, 400, 60

// bound drops the cases that each box refutes, and shrinks it to where the others may be met.
func (w *boxWork[T]) bound(ctx context.Context) {
	w.numbers = w.numbers[:0]
	if w.sweep(ctx); ctx.Err() != nil {
		return
	}
	for _, x := range w.boxes {
		w.b.Tally.Add(work.Amount(boxCost + len(x.cases)*(caseCost+axisCost*len(x.lo))))
	}
	w.noteSweeps()
	w.screen()
	w.boundAtoms(ctx)
	w.boundCases(ctx)
	for lane, x := range w.boxes {
		x.cases = nil
		bound := math.Inf(-1)
		for i, c := range w.open[lane] {
			x.cases, bound = append(x.cases, c.whole), max(bound, c.bound)
			for d, row := range x.varying {
				switch lo, hi := float64(plan.Down[T](c.lo[d])), float64(plan.Up[T](c.hi[d])); {
				case w.Whole[row]:
				case i == 0:
					x.lo[d], x.hi[d] = lo, hi
				default:
					x.lo[d], x.hi[d] = min(x.lo[d], lo), max(x.hi[d], hi)
				}
			}
		}
		w.snap(x)
		x.bound = min(x.bound, bound)
		w.noteOutcome(x)
	}
}

func (w *boxWork[T]) sweep(ctx context.Context) {
	if w.Tighten != nil {
		w.inherit(ctx)
		return
	}
	var varying [lanes][]int32
	b := w.b
	for lane := range lanes {
		x := w.boxes[min(lane, len(w.boxes)-1)]
		if len(x.varying) < len(b.Plan.Inputs) {
			for row, i := range b.Plan.Inputs {
				b.Lo[row*lanes+lane], b.Hi[row*lanes+lane] = plan.Down[T](x.lower[i]), plan.Up[T](x.upper[i])
			}
		}
		for d, row := range x.varying {
			b.Lo[int(row)*lanes+lane], b.Hi[int(row)*lanes+lane] = T(x.lo[d]), T(x.hi[d])
		}
		if !slices.Equal(x.lo, x.hi) { // a point needs no linear form
			varying[lane] = x.varying
		}
	}
	w.view = b.SweepBoxes(ctx, w.Bounds, &varying, w.refinement())
}

// Refining every unstable ReLU takes a twentieth of the boxes that refining eight a layer does.
const refineCap, refineGrow = 256, 4

// refinement is how many neurons of each layer get backward passes. It grows as the search goes on,
// so that a short search on a large network never pays for it. With one input, halving is cheaper.
func (w *boxWork[T]) refinement() (r crown.Refinement) {
	if varying := w.boxes[0].varying; len(varying) > 1 && !w.Whole[varying[0]] {
		r.ReLUs = min(refineCap, refineGrow*int(w.batches.Load())/w.regions)
	}
	if r.Others = r.ReLUs; slices.ContainsFunc(w.boxes, func(x *box) bool { return x.last }) {
		r.Others = refineCap
	}
	return r
}

// screen keeps the cases that the forward pass does not refute, and lists their atoms.
func (w *boxWork[T]) screen() {
	for lane, x := range w.boxes {
		w.open[lane], w.planes[lane] = w.open[lane][:0], w.planes[lane][:0]
		w.atoms[lane].reset()
		for _, c := range x.cases {
			bound := math.Inf(1)
			for _, a := range c.Goal {
				bound = min(bound, float64(w.b.Hi[int(a.Row)*lanes+lane])+a.Offset) // a rounded sum keeps its sign
			}
			if bound < 0 {
				continue
			}
			open := openCase{Case: w.spared(w.binding(c, lane), x), whole: c, lo: w.copyOf(x.lo), hi: w.copyOf(x.hi), bound: bound, noted: w.caseNote(lane)}
			w.open[lane] = append(w.open[lane], open)
			for _, a := range open.Goal {
				if len(x.cases)+len(c.Goal) > 2 {
					w.atoms[lane].add(a)
				}
			}
		}
	}
}

// plane reads a lane's plane after a backward pass.
func (w *boxWork[T]) plane(lane int) plane {
	x := w.boxes[lane]
	p := plane{peak: w.b.Peak[lane], slopes: w.floats(len(x.lo)), lo: x.lo, hi: x.hi}
	for d, row := range x.varying {
		p.slopes[d] = float64(w.b.V[int(row)*lanes+lane])
	}
	return p
}

// focus narrows the view to the lanes' goals. The inputs that they ignore get the slope 0.
func (w *boxWork[T]) focus() {
	w.b.Focus(w.view)
	cpu.Set(w.b.Plan.Full[0].Rows, w.b.V, 0)
}

// boundAtoms gives each atom a plane, and clips each case's box by the planes of its atoms.
func (w *boxWork[T]) boundAtoms(ctx context.Context) {
	for i := 0; ctx.Err() == nil; i++ {
		w.b.Idle()
		busy := false
		for lane := range w.boxes {
			if i < len(w.atoms[lane].list) {
				w.b.Aim(lane, w.atoms[lane].list[i:i+1])
				busy = true
			}
		}
		if !busy {
			break
		}
		w.focus()
		w.b.Plain()
		for lane := range w.boxes {
			if i < len(w.atoms[lane].list) {
				w.planes[lane] = append(w.planes[lane], w.plane(lane))
			}
		}
	}
	var planes []plane
	for lane := 0; lane < len(w.boxes) && ctx.Err() == nil; lane++ {
		if len(w.atoms[lane].list) == 0 {
			continue
		}
		kept := w.open[lane][:0]
		for _, c := range w.open[lane] {
			planes = planes[:0]
			for _, a := range c.Goal {
				planes = append(planes, w.planes[lane][w.atoms[lane].add(a)].raised(a.Offset))
			}
			if w.meets(ctx, &c, planes) {
				kept = append(kept, c)
			}
		}
		w.open[lane] = kept
	}
}

// meets clips a case's box, and reports whether the planes can all be at least 0 in it.
func (w *boxWork[T]) meets(ctx context.Context, c *openCase, planes []plane) bool {
	for i, p := range planes {
		c.bound = min(c.bound, p.clip(c.lo, c.hi))
		if w.notePlanes(c, i, unitWeight); c.bound < 0 {
			return false
		}
	}
	if len(planes) < 2 {
		return true
	}
	n := len(c.lo)
	a, b := w.floats(len(planes)*n), w.floats(len(planes))
	for i, p := range planes {
		copy(a[i*n:], p.slopes)
		b[i] = p.intercept()
	}
	_, mix, _, ok := lp.Deepest(ctx, a, b, c.lo, c.hi)
	if !ok {
		return true
	}
	c.mix, c.bound = mix, min(c.bound, mixture(planes, mix, w.floats(n)).clip(c.lo, c.hi))
	w.notePlanes(c, 0, mix)
	return c.bound >= 0
}

const (
	slopeBlame = 0.5 // of an input's own slope in its blame
	probeEvery = 16  // batches between those whose corners start a climb
	// An attack runs the rows of every case. So where there are many, a few in turn get one in each batch.
	manyCases, attackedCases = 256, 4
)

var boxSteps = crown.Schedule{Steps: 2, Rate: 0.4, Decay: 0.7}

// boundCases optimises the lines for each open case, clips by the result, and finds the blame.
func (w *boxWork[T]) boundCases(ctx context.Context) {
	b, batch := w.b, w.batches.Add(1)
	stride := 1
	for lane, x := range w.boxes {
		w.blocked[lane], w.allowed[lane], x.blame = true, 0, nil
		if n := len(w.open[lane]); n > manyCases {
			stride = max(stride, n/attackedCases)
		}
	}
	for i := 0; ctx.Err() == nil; i++ {
		var cases [lanes]*spec.Case
		b.Idle()
		for lane := range w.boxes {
			if i < len(w.open[lane]) {
				cases[lane] = w.open[lane][i].whole
				b.Aim(lane, w.open[lane][i].Goal)
				copy(b.Mix[lane], w.open[lane][i].mix)
			}
		}
		if cases == [lanes]*spec.Case{} {
			break
		}
		w.focus()
		b.Start()
		b.Optimize(ctx, boxSteps, &[lanes]float64{})
		b.Recall(0)
		blame := b.Blame()
		for lane := range w.boxes {
			if cases[lane] == nil {
				continue
			}
			c, p := &w.open[lane][i], w.plane(lane)
			c.bound = min(c.bound, b.Upper[lane], p.clip(c.lo, c.hi))
			if w.noteOptimised(c, lane); c.bound < 0 {
				cases[lane] = nil
				continue
			}
			w.charge(c.Goal, lane, p, blame)
		}
		if w.Attack != nil && cases != [lanes]*spec.Case{} && (i+int(batch))%stride == 0 {
			steps := 0
			if batch%probeEvery == 1 {
				steps = 10
			}
			w.Attack.Corners(ctx, b, &cases, steps)
		}
	}
	for lane := range w.boxes {
		w.open[lane] = slices.DeleteFunc(w.open[lane], func(c openCase) bool { return c.bound < 0 })
	}
}

// charge adds an open case's losses to its box's blame. The box is not blocked by rounding if
// splitting could still gain a good part of the allowance.
func (w *boxWork[T]) charge(c spec.Goal, lane int, p plane, blame [][lanes]T) {
	x, relaxed := w.boxes[lane], 0.0
	if math.IsInf(p.peak, 1) {
		w.blocked[lane] = w.blocked[lane] && x.share < 0x1p-10 && cpu.Single[T]()
		return
	}
	if x.blame == nil {
		x.blame = make([]float64, len(x.lo))
	}
	for d := range x.lo {
		loss := 0.0
		if d < len(blame) { // a box that is a point has no part in its length
			loss = float64(blame[d][lane])
		}
		if width := x.hi[d] - x.lo[d]; width > 0 && loss < math.Inf(1) {
			x.blame[d] += loss/width + slopeBlame*math.Abs(p.slopes[d])
		}
		relaxed += loss
	}
	allowance := w.allowanceOf(c, lane)
	if w.b.Upper[lane] > 2*allowance || relaxed > allowance || blame == nil && x.share > 0x1p-20 {
		w.blocked[lane] = false
	}
}
