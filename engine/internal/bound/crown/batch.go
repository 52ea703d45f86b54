// Package crown bounds linear functions of a network's neurons from above, a batch at a time.
//
// Back-substitution replaces each activation by a line, layer after layer, down to the input box.
// Any line will do as long as its largest error is charged, so the search for good lines may be
// careless. Only the charging must be rigorous, and every pass adds a bound on its own rounding.
//
// Each lane of a batch has its own goal, input box, neuron bounds and lines. So the same code
// bounds many neurons, many branches of a tree, or many boxes.
package crown

import (
	"math"
	"unsafe"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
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

// Batch is one worker's scratch memory for a plan.
type Batch[T cpu.Float] struct {
	Plan *plan.Plan[T]
	View plan.View
	// Tally counts the batch's work. Its user adds what it does between passes.
	Tally work.Tally

	// Upper is each lane's bound, and Allowance the part of it that is due to rounding.
	Upper, Allowance [Lanes]float64
	// Mix is each lane's weight for each atom of its goal.
	Mix [Lanes][]float64
	// V holds coefficients on the way back and values on the way forward. After a backward pass,
	// its input rows are the slopes of a plane above the goal, which is at most Peak in the box.
	// Upper is less than that where the plan has sets.
	V    []T
	Peak [Lanes]float64
	// Lo and Hi bound the cells. Alpha and Delta choose their lines.
	Lo, Hi, Alpha, Delta []T

	goals         [Lanes]Goal
	pins          [Lanes]Atom
	slack         []T // for each row; nil when the lanes have their own, in forward.slack
	coef, primal  []T // of each cell
	moments       [4][]T
	slope, offset [6][]T     // of each curve's lines
	mass          [][Lanes]T // for each layer, the sum of its cells' |coef|
	mixSquare     [Lanes]float64
	sums          accumulator[T]
	productUnit   T
	narrower      *plan.Narrower
	seeds         []int32
	forward       *forward[T]
	recorder      *recorder[T]       // nil unless a certificate is being recorded
	sets          *support.Solver[T] // nil if the plan has none
	anchors       anchors[T]
	cuts          []cutLayer[T] // by layer; empty if there are none
	fixedMix      [Lanes]bool   // whether the mixture stays even
}

// NewBatch allocates a batch.
func NewBatch[T cpu.Float](p *plan.Plan[T]) *Batch[T] {
	b, m := newSweeper(p), cpu.NewMatrices[T](9, p.Rows())
	b.V, b.Alpha, b.Delta, b.coef, b.primal, b.moments = m[0], m[1], m[2], m[3], m[4], [4][]T(m[5:])
	b.mass, b.narrower, b.sets = make([][Lanes]T, len(p.Layers)), plan.NewNarrower(p.Rows()), support.NewSolver[T](p.Sets)
	// A product passes coefficients back without a slack of its own, so it charges their error.
	for _, l := range p.Layers {
		for _, factor := range p.Factor[l.Start:l.End] {
			if factor {
				b.productUnit = max(b.productUnit, l.Backward+2*sumUnit[T]())
			}
		}
	}
	return b
}

// newSweeper allocates the part of a batch that a forward pass needs.
func newSweeper[T cpu.Float](p *plan.Plan[T]) *Batch[T] {
	m := cpu.NewMatrices[T](2, p.Rows())
	b := &Batch[T]{Plan: p, Lo: m[0], Hi: m[1]}
	if p.Has(plan.Curve) {
		m = cpu.NewMatrices[T](12, p.Rows())
		b.slope, b.offset = [6][]T(m), [6][]T(m[6:])
	}
	return b
}

// Footprint bounds the bytes that a worker needs: its batch, a forward pass and an attack.
func Footprint[T cpu.Float](p *plan.Plan[T]) int64 {
	matrices := 11 + 10 + 3
	if p.Has(plan.Curve) {
		matrices += 12
	}
	if len(p.Inputs) <= MaxGenerators {
		matrices += len(p.Inputs)
	}
	return int64(matrices) * int64(p.Rows()) * Lanes * int64(unsafe.Sizeof(T(0)))
}

// Aim gives a lane a goal, with its atoms mixed evenly. A nil goal leaves the lane idle.
func (b *Batch[T]) Aim(lane int, goal Goal) {
	b.goals[lane], b.Mix[lane], b.pins[lane] = goal, b.Mix[lane][:0], Atom{}
	b.fixedMix[lane] = false
	for range goal {
		b.Mix[lane] = append(b.Mix[lane], 1/float64(len(goal)))
	}
}

// Pin makes a lane bound the argument of a cell, times the sign, over the inputs that meet the
// lane's goal. The mixture then holds Lagrange multipliers, of any sum.
func (b *Batch[T]) Pin(lane int, row int32, sign float64) { b.pins[lane] = Atom{Row: row, Sign: sign} }

// Hold keeps a lane's mixture even, so that it bounds the mean of its atoms.
func (b *Batch[T]) Hold(lane int) { b.fixedMix[lane] = true }

// Idle takes away every lane's goal.
func (b *Batch[T]) Idle() {
	for lane := range Lanes {
		b.Aim(lane, nil)
	}
}

// Focus sets the view to the part of v that the goals depend on.
func (b *Batch[T]) Focus(v plan.View) {
	b.seeds = b.seeds[:0]
	for _, goal := range b.goals {
		for _, a := range goal {
			b.seeds = append(b.seeds, a.Row)
		}
	}
	b.narrower.Reset()
	b.dropCuts()
	b.View = b.narrower.Dependencies(v, b.seeds)
	b.charge(focusWork * b.View.Taps())
}

// Load focuses on the goals, which lie in the layer top, and gives every lane the same bounds.
func (b *Batch[T]) Load(bounds *Bounds[T], top int) {
	b.Focus(bounds.View[:top+1])
	b.slack = bounds.Slack
	for k, s := range b.View[:top] {
		b.loadLayer(bounds, k, s.Unstable)
	}
	b.loadForms(bounds)
	b.loadCuts(bounds)
}

// Adopt readies the batch for passes on the bounds that it has just swept.
func (b *Batch[T]) Adopt(bounds *Bounds[T]) { b.slack = bounds.Slack }

func (b *Batch[T]) loadLayer(bounds *Bounds[T], k int, rows []int32) {
	cpu.Fill(rows, b.Lo, bounds.Lo)
	cpu.Fill(rows, b.Hi, bounds.Hi)
	if b.Plan.Layers[k].Kind == plan.Curve {
		for i := range b.slope {
			cpu.Fill(rows, b.slope[i], bounds.slope[i])
			cpu.Fill(rows, b.offset[i], bounds.offset[i])
		}
	}
}

// Confine sets the range of a cell of layer k in one lane.
func (b *Batch[T]) Confine(lane, k int, row int32, lo, hi T) {
	at := int(row)*Lanes + lane
	b.Lo[at], b.Hi[at] = lo, hi
	if l := &b.Plan.Layers[k]; l.Kind == plan.Curve {
		storeHull(&b.slope, &b.offset, at, l.F.Hull(float64(lo), float64(hi)))
		b.charge(hullWork)
	}
}

func storeHull[T cpu.Float](slope, offset *[6][]T, at int, h relax.Hull) {
	for i := range 3 {
		slope[i][at], offset[i][at] = T(h.Below[i].Slope), plan.Down[T](h.Below[i].Offset)
		slope[3+i][at], offset[3+i][at] = T(h.Above[i].Slope), plan.Up[T](h.Above[i].Offset)
	}
}

// What the steps outside the kernels cost, as work.
const (
	layerWork = 300 // the calls for one layer of a pass
	focusWork = 4   // for each row and tap of a cone
	hullWork  = 600 // the lines of one curve
)

func (b *Batch[T]) charge(n int) { b.Tally.Add(work.Amount(n)) }

var inf = math.Inf(1)
