package crown

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Lanes is the number of goals that a batch bounds at once.
const Lanes = cpu.Lanes

// Atom is on a row of the view's top layer.
type Atom = spec.Atom

// Goal is on the rows of the view's top layer.
type Goal = spec.Goal

// Schedule is a run of gradient steps.
type Schedule = bound.Schedule

// Batch is one worker's scratch memory for a plan. Its matrices have a column for each lane, and grow to the rows
// that a view needs: see memory.go.
type Batch[T cpu.Float] struct {
	plan  *plan.Plan[T]
	view  plan.View // the part of the plan that the goals depend on, in the rows of the matrices
	tally work.Tally
	// rows relates those to the rows of the plan, which goals, splits and bounds refer to. It is nil if they are the same.
	rows  *plan.Numbering
	local localRows[T]
	bias  []T // of each row

	// What each lane bounds.
	goals    [Lanes]Goal
	mix      [Lanes][]float64 // the weight of each atom of the goal
	fixedMix [Lanes]bool      // whether those weights stay even
	targets  [Lanes]Atom      // if set, the neuron that is bounded, with the goal as a constraint

	// The ranges of the unstable neurons, and their relaxations.
	lo, hi, alpha, beta []T
	slope, offset       [6][]T // of three lines below each curve, and three above
	slack               []T    // for each row; nil when the lanes have their own, in forward.slack
	anchors             anchors[T]
	cuts                []cutLayer[T] // by layer; empty if there are none

	// v holds coefficients on the way back and values on the way forward. After a backward pass, its input rows
	// are the slopes of a plane above the goal, which is at most peak in the box.
	v    []T
	peak [Lanes]float64
	// upper is each lane's bound, which is less than peak where the plan has sets. rounding is the part of it
	// that is due to rounding.
	upper, rounding [Lanes]float64
	coef            []T             // of each unstable neuron's result
	mass            [][Lanes]T      // for each layer, the sum of |coef|
	sums            *accumulator[T] // allocated apart, which aligns it for the kernels
	productUnit     T               // the relative error that a product allows for

	// The state of the optimiser.
	primal    []T // the running mean of each unstable neuron's argument at the maximiser
	moments   [4][]T
	mixSquare [Lanes]float64
	labels    []T // the number of each row

	shallow  bool // whether a pass stops at the ReLUs
	narrower *plan.Narrower
	seeds    []int32
	terms    [][]bound.Term    // by layer
	attacked [Lanes]*spec.Case // the cases of the maximisers last handed out
	forward  *forward[T]
	recorder *recorder[T]       // nil unless a certificate is being recorded
	sets     *support.Solver[T] // nil if the plan has none
}

// newBatch returns a batch that has no matrices yet.
func newBatch[T cpu.Float](p *plan.Plan[T], layout *record.Layout) *Batch[T] {
	b := &Batch[T]{
		plan: p, sums: &accumulator[T]{}, mass: make([][Lanes]T, len(p.Layers)), terms: make([][]bound.Term, len(p.Layers)),
		narrower: plan.NewNarrower(p.Rows()), sets: support.NewSolver[T](p.Sets),
	}
	if layout != nil {
		b.recorder = &recorder[T]{Layout: layout}
	}
	b.productUnit = ProductUnit(p)
	return b
}

// ProductUnit is the relative error that a product allows for. It passes coefficients back without a slack of its own, so
// it must allow for their error itself.
func ProductUnit[T cpu.Float](p *plan.Plan[T]) (unit T) {
	for _, l := range p.Layers {
		if slices.Contains(p.Factor[l.Start:l.End], true) {
			unit = max(unit, l.Backward+2*sumUnit[T]())
		}
	}
	return unit
}

// setGoal gives a lane a goal, with its atoms mixed evenly. A nil goal leaves the lane idle.
func (b *Batch[T]) setGoal(lane int, goal Goal) {
	b.goals[lane], b.mix[lane], b.targets[lane] = goal, b.mix[lane][:0], Atom{}
	b.fixedMix[lane] = false
	for range goal {
		b.mix[lane] = append(b.mix[lane], 1/float64(len(goal)))
	}
}

// clearGoals takes away every lane's goal.
func (b *Batch[T]) clearGoals() {
	for lane := range Lanes {
		b.setGoal(lane, nil)
	}
}

// setGoals gives the first lanes some goals, and leaves the others idle.
func (b *Batch[T]) setGoals(goals []Goal) {
	b.clearGoals()
	for lane, goal := range goals {
		b.setGoal(lane, goal)
	}
}

// narrowView sets the view to the part of v that the goals depend on.
func (b *Batch[T]) narrowView(v plan.View) {
	b.seeds = b.seeds[:0]
	for _, goal := range b.goals {
		for _, a := range goal {
			b.seeds = append(b.seeds, a.Row)
		}
	}
	b.narrower.Reset()
	b.dropCuts()
	b.shallow = false
	b.view = b.narrower.Dependencies(v, b.seeds)
	b.charge(viewWork * b.view.Taps())
}

// load narrows the view to the goals, which lie in the layer top, and gives every lane the same bounds.
func (b *Batch[T]) load(bounds *Bounds[T], top int) {
	b.narrowView(bounds.View[:top+1])
	b.useLocalRows(bounds)
	b.loadRanges(bounds)
}

// loadRanges gives every lane the same ranges and cuts.
func (b *Batch[T]) loadRanges(bounds *Bounds[T]) {
	b.shallow = bounds.shallow
	for k, s := range b.view[:len(b.view)-1] {
		b.loadLayer(bounds, k, s.Unstable)
	}
	if b.rows != nil { // only local rows tell which neurons are in view
		b.loadForms(bounds)
		b.loadCuts(bounds)
	}
}

// begin gives the first lanes some goals in the layer top, with the same bounds and DeepPoly's slopes.
func (b *Batch[T]) begin(bounds *Bounds[T], top int, goals []Goal) {
	b.setGoals(goals)
	b.load(bounds, top)
	b.initSlopes()
}

func (b *Batch[T]) loadLayer(bounds *Bounds[T], k int, rows []int32) {
	b.fill(rows, b.lo, bounds.Lo)
	b.fill(rows, b.hi, bounds.Hi)
	if b.plan.Layers[k].Kind == plan.Curve {
		for i := range b.slope {
			b.fill(rows, b.slope[i], bounds.slope[i])
			b.fill(rows, b.offset[i], bounds.offset[i])
		}
	}
}

// setRange sets the range of a plan's row, which is in layer k, in one lane. A neuron that is not in view, or that a
// later sweep has found stable, has none.
func (b *Batch[T]) setRange(lane, k int, row int32, lo, hi T) {
	if !b.rows.HasRange(row) {
		return
	}
	at := b.at(row, lane)
	b.lo[at], b.hi[at] = lo, hi
	if l := &b.plan.Layers[k]; l.Kind == plan.Curve {
		storeHull(&b.slope, &b.offset, at, l.F.Hull(float64(lo), float64(hi)))
		b.charge(hullWork)
	}
}

func storeHull[T cpu.Float](slope, offset *[6][]T, at int, h relax.Hull) {
	lines := LinesOf[T](h)
	for i := range slope {
		slope[i][at], offset[i][at] = lines.Slope[i], lines.Offset[i]
	}
}

// Lines are three lines below a curve and then three above it. A pass allows for the rounding of their slopes.
type Lines[T cpu.Float] struct{ Slope, Offset [6]T }

// LinesOf rounds a hull.
func LinesOf[T cpu.Float](h relax.Hull) (l Lines[T]) {
	for i := range 3 {
		l.Slope[i], l.Offset[i] = T(h.Below[i].Slope), plan.Down[T](h.Below[i].Offset)
		l.Slope[3+i], l.Offset[3+i] = T(h.Above[i].Slope), plan.Up[T](h.Above[i].Offset)
	}
	return l
}

// What the steps outside the kernels cost, as work.
const (
	layerWork = 300 // the calls for one layer of a pass
	viewWork  = 4   // for each row and tap of a narrowed view
	hullWork  = 600 // the relaxation of one curve
)

func (b *Batch[T]) charge(n int) { b.tally.Add(work.Amount(n)) }

var inf = math.Inf(1)
