package crown

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Each lane bounds a box of its own from scratch, in three steps of growing cost: a forward pass, a plane above
// each atom, and an optimised plane above each case. Every plane also clips the box, since a counterexample must
// lie where all the planes of its case are at least 0.

// BoxBounder is a bound.BoxBounder for boxes within that of Bounds. Set the exported fields before any call.
type BoxBounder[T cpu.Float] struct {
	Space  *Workspace[T]
	Bounds *Bounds[T]
	// Whole marks the input rows that matter only through their floor.
	Whole []bool
	// Plain keeps DeepPoly's slopes, with which a device's bounds can be compared closely.
	Plain bool
	// Attacker, if set, is given the maximisers.
	Attacker bound.Attacker[T]
	// Tighten, if set, sweeps the bounds of one box in a workspace. Each box then has all the lanes to itself,
	// and its region must be the box of Bounds: see box_single.go.
	Tighten func(context.Context, *Workspace[T], *Bounds[T])

	workers work.Shelf[*boxWorker[T]]
}

// Width is the number of lanes, or 1 if there is a Tighten.
func (s *BoxBounder[T]) Width() int {
	if s.Tighten != nil {
		return 1
	}
	return Lanes
}

// Workers is the number of cores.
func (s *BoxBounder[T]) Workers(ctx context.Context) int { return work.Of(ctx).Cores() }

// Domain describes the plan's inputs.
func (s *BoxBounder[T]) Domain() bound.Domain {
	return bound.Domain{Inputs: s.Space.Plan.Inputs, Whole: s.Whole, Sets: s.Space.Plan.Sets, Single: cpu.Single[T]()}
}

// Lend lends one of the workspace's batches.
func (s *BoxBounder[T]) Lend(ctx context.Context, use func(bound.BoxWorker)) {
	w := s.workers.Take(func(int) *boxWorker[T] { return &boxWorker[T]{BoxBounder: s, tuning: tuning.Of(ctx)} })
	defer s.workers.Put(w)
	w.b = s.Space.Take(ctx)
	defer s.Space.Put(w.b)
	use(w)
}

// boxWorker is a bound.BoxWorker.
type boxWorker[T cpu.Float] struct {
	*BoxBounder[T]
	tuning tuning.Tuning
	b      *Batch[T]

	// The arguments of the present call.
	boxes   []*bound.Box
	results []bound.BoxResult
	options bound.BoxOptions

	view    plan.View // what is alive in any of the boxes
	open    [Lanes][]openCase
	atoms   [Lanes]atomSet // of the open cases
	planes  [Lanes][]plane // for each of those atoms
	numbers []float64      // memory for the planes and the clipped boxes

	// While a certificate is being recorded.
	snapshots [Lanes]*record.Snapshot
	ranges    *record.RangeProof // of the only box, if there is a Tighten
	buffer    []byte
}

// openCase is a case that may still be met in part of a box.
type openCase struct {
	*spec.Case            // as it is bounded: with only its binding atoms, and less the box's surplus
	given      *spec.Case // as the box has it
	binding    []int      // the places of those atoms in given; nil if it has all
	lo, hi     []float64  // that part of the box
	mix        []float64  // weights for its atoms to start from; may be nil
	upper      float64
	proof      caseProof
}

// floats returns memory that is valid until the next batch.
func (w *boxWorker[T]) floats(n int) []float64 {
	if len(w.numbers)+n > cap(w.numbers) {
		w.numbers = make([]float64, 0, 2*(cap(w.numbers)+n))
	}
	w.numbers = w.numbers[:len(w.numbers)+n]
	return w.numbers[len(w.numbers)-n : len(w.numbers) : len(w.numbers)]
}

func (w *boxWorker[T]) copyOf(s []float64) []float64 { return append(w.floats(len(s))[:0], s...) }

// What the bookkeeping costs, as work: for a box, for each of its cases, and for each axis of those.
const boxWork, caseWork, axisWork = 800, 400, 60

func (w *boxWorker[T]) BoundBoxes(ctx context.Context, results []bound.BoxResult, boxes []*bound.Box, o bound.BoxOptions) []bound.BoxResult {
	first := len(results)
	for range boxes {
		results = append(results, bound.BoxResult{Blocked: true})
	}
	w.boxes, w.results, w.options, w.numbers = boxes, results[first:], o, w.numbers[:0]
	if w.sweep(ctx); ctx.Err() != nil {
		return results
	}
	for _, x := range boxes {
		w.b.charge(boxWork + len(x.Cases)*(caseWork+axisWork*len(x.Lo)))
	}
	w.recordSweeps()
	if w.Tighten != nil {
		w.boundCasesAlone(ctx)
	} else {
		w.screen(func(lane int) []*spec.Case { return boxes[lane].Cases })
		w.boundAtoms(ctx)
		w.boundCases(ctx)
	}
	for lane, x := range boxes {
		w.shrink(x, w.open[lane])
		if x.Proof != nil {
			x.Proof = x.Proof.Bounded(w.Bounds.Proof.Layout, x.Cases)
		}
	}
	return results
}

// sweep bounds every neuron in each box. The lanes that have no box repeat the last.
func (w *boxWorker[T]) sweep(ctx context.Context) {
	b := w.b
	b.usePlanRows()
	b.reserve(b.plan.Rows(), b.plan.Rows())
	if w.Tighten != nil {
		w.sweepAlone(ctx)
		return
	}
	var varying [Lanes][]int32
	for lane := range Lanes {
		x := w.boxes[min(lane, len(w.boxes)-1)]
		r := x.Region
		if len(r.Varying) < len(b.plan.Inputs) {
			for row, i := range b.plan.Inputs {
				b.lo[row*Lanes+lane], b.hi[row*Lanes+lane] = plan.Down[T](r.Lower[i]), plan.Up[T](r.Upper[i])
			}
		}
		for d, row := range r.Varying {
			b.lo[int(row)*Lanes+lane], b.hi[int(row)*Lanes+lane] = T(x.Lo[d]), T(x.Hi[d])
		}
		if !slices.Equal(x.Lo, x.Hi) { // a point needs no linear form
			varying[lane] = r.Varying
		}
	}
	w.view = b.sweepBoxes(ctx, w.Bounds, &varying, w.options.Refinement)
}

// screen keeps the cases that the forward pass does not refute, and lists their atoms. A lane with one case of one
// atom lists none, since the plane of that case is about to be optimised anyway.
func (w *boxWorker[T]) screen(casesOf func(lane int) []*spec.Case) {
	for lane, x := range w.boxes {
		w.open[lane], w.planes[lane] = w.open[lane][:0], w.planes[lane][:0]
		w.atoms[lane].reset()
		cases := casesOf(lane)
		for _, c := range cases {
			upper := inf
			for _, a := range c.Goal {
				upper = min(upper, float64(w.b.hi[int(a.Row)*Lanes+lane])+a.Constant()) // a rounded sum keeps its sign
			}
			if upper < 0 {
				continue
			}
			bounded, binding := w.binding(c, lane)
			open := openCase{
				Case: w.LessSurplus(bounded, x), given: c, binding: binding,
				lo: w.copyOf(x.Lo), hi: w.copyOf(x.Hi), upper: upper, proof: w.newCaseProof(lane),
			}
			w.open[lane] = append(w.open[lane], open)
			for _, a := range open.Goal {
				if len(cases)+len(c.Goal) > 2 {
					w.atoms[lane].add(a)
				}
			}
		}
	}
}

// plane reads a lane's plane after a backward pass.
func (w *boxWorker[T]) plane(lane int) plane {
	x := w.boxes[lane]
	p := plane{peak: w.b.peak[lane], slopes: w.floats(len(x.Lo)), lo: x.Lo, hi: x.Hi}
	for d, row := range x.Region.Varying {
		p.slopes[d] = float64(w.b.v[int(row)*Lanes+lane])
	}
	return p
}

// narrowView narrows the view to the lanes' goals. The inputs that they ignore get the slope 0.
func (w *boxWorker[T]) narrowView() {
	w.b.narrowView(w.view)
	cpu.Set(w.b.plan.Full[0].Rows, w.b.v, 0)
}

// Schedule is how the slopes of a case are optimised in a box.
func (s *BoxBounder[T]) Schedule() Schedule {
	if s.Plain {
		return Schedule{}
	}
	return Schedule{Steps: 2, Rate: 0.4, Decay: 0.7}
}

// boundCases optimises the relaxation of each open case, clips by its plane, and scores the inputs.
func (w *boxWorker[T]) boundCases(ctx context.Context) {
	const attackedCases = 4 // in each batch, where they take turns
	b, stride := w.b, 1
	for lane, x := range w.boxes {
		x.Scores = nil
		if n := len(w.open[lane]); n > w.tuning.AttackedCases {
			stride = max(stride, n/attackedCases)
		}
	}
	for i := 0; ctx.Err() == nil; i++ {
		var cases [Lanes]*spec.Case
		b.clearGoals()
		for lane := range w.boxes {
			if i < len(w.open[lane]) {
				cases[lane] = w.open[lane][i].given
				b.setGoal(lane, w.open[lane][i].Goal)
				copy(b.mix[lane], w.open[lane][i].mix)
			}
		}
		if cases == [Lanes]*spec.Case{} {
			break
		}
		w.narrowView()
		b.initSlopes()
		b.optimize(ctx, w.Schedule(), 0)
		b.restoreBest(0)
		losses := b.inputLosses()
		for lane := range w.boxes {
			if cases[lane] == nil {
				continue
			}
			c, p := &w.open[lane][i], w.plane(lane)
			c.upper = min(c.upper, b.upper[lane], p.clip(c.lo, c.hi))
			if w.recordOptimised(c, lane); c.upper < 0 {
				cases[lane] = nil
				continue
			}
			w.score(c.Goal, lane, p, losses)
		}
		if w.Attacker != nil && (i+w.options.Turn)%stride == 0 {
			b.attack(ctx, w.Attacker, &cases, w.options.AttackSteps)
		}
	}
	for lane := range w.boxes {
		w.open[lane] = slices.DeleteFunc(w.open[lane], func(c openCase) bool { return c.upper < 0 })
	}
}

// score hands the latest pass of a lane to Score.
func (w *boxWorker[T]) score(goal Goal, lane int, p plane, losses [][Lanes]T) {
	pass := BoxPass{Goal: goal, Mix: w.b.mix[lane], Peak: p.peak, Upper: w.b.upper[lane], Rounding: w.b.rounding[lane], Slopes: p.slopes}
	if losses != nil {
		pass.Losses = w.floats(len(losses))
		for d := range losses {
			pass.Losses[d] = float64(losses[d][lane])
		}
	}
	w.Score(w.boxes[lane], &w.results[lane], &pass, w.options)
}

// shrink leaves a box only its open cases, and only the hull of the parts in which they may be met.
func (w *boxWorker[T]) shrink(x *bound.Box, open []openCase) {
	x.Cases = nil
	upper := -inf
	for i := range open {
		c := &open[i]
		x.Cases, upper = append(x.Cases, c.given), max(upper, c.upper)
		for d, row := range x.Region.Varying {
			switch lo, hi := float64(plan.Down[T](c.lo[d])), float64(plan.Up[T](c.hi[d])); {
			case w.Whole[row]:
			case i == 0:
				x.Lo[d], x.Hi[d] = lo, hi
			default:
				x.Lo[d], x.Hi[d] = min(x.Lo[d], lo), max(x.Hi[d], hi)
			}
		}
	}
	x.Upper = min(x.Upper, upper)
}
