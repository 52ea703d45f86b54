// Package enumerate refutes cases by trying every point of a box whose inputs are whole numbers. It takes a batch of
// neighbouring points at a time.
//
// From one batch to the next, only a part of a network changes. When a patch moves over an image, for example, only the
// neurons that see the patch do. So each row keeps its range from the batch before, and is computed again only if a row
// that it reads has changed.
package enumerate

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

const lanes = cpu.Lanes

// Batch encloses every row of a plan for a small box in each lane.
type Batch struct {
	plan *plan.Plan[float64]
	// A row's result is within reach of its centre. That reach covers the rounding of its readers too.
	centre, reach []float64
	even          []ball // what each row has in all its lanes, or else uneven
	changed       []bool
	begun         bool
	narrower      *plan.Narrower
	task          *work.Task
	// The range of each row's argument in all the lanes, and in all the batches that were recorded.
	latest, recorded []span
	unrecorded       []int32 // the rows that have been computed since
}

type span struct{ lo, hi float64 }

var nothing = span{math.Inf(1), math.Inf(-1)}

type ball struct{ centre, reach float64 }

var uneven = ball{math.NaN(), 0}

// Footprint estimates the memory of a batch, in bytes.
func Footprint(p *plan.Plan[float64]) int64 { return int64(p.Rows()) * (2*8*lanes + 100) }

// NewBatch allocates a batch.
func NewBatch(p *plan.Plan[float64], task *work.Task) *Batch {
	m := cpu.NewMatrices[float64](2, p.Rows())
	return &Batch{
		plan: p, centre: m[0], reach: m[1], even: slices.Repeat([]ball{uneven}, p.Rows()),
		changed: make([]bool, p.Rows()), narrower: plan.NewNarrower(p.Rows()), task: task,
		latest: slices.Repeat([]span{nothing}, p.Rows()), recorded: slices.Repeat([]span{nothing}, p.Rows()),
	}
}

// Enclose runs the batch, given the range of each input row in each lane.
func (b *Batch) Enclose(input func(row int32, lane int) (lo, hi float64)) {
	b.narrower.Reset()
	clear(b.changed)
	for _, row := range b.plan.Full[0].Rows {
		var lo, hi [lanes]float64
		for lane := range lanes {
			lo[lane], hi[lane] = input(row, lane)
		}
		b.store(&b.plan.Layers[0], row, &lo, &hi)
	}
	for k := 1; k < len(b.plan.Layers); k++ {
		l, s := &b.plan.Layers[k], b.stale(k)
		b.task.Add(work.Amount(4*s.Work() + rowWork*len(s.Rows) + b.plan.Full[k:k+1].Taps()))
		for _, e := range s.Products {
			b.product(l, e)
		}
		if l.Kind == plan.Product {
			continue
		}
		b.plan.Layers[k].Affine(&s, b.centre, b.plan.Bias)
		cpu.Fill(s.Rows, b.reach, b.plan.Noise)
		l.MulAbs(&s, b.reach, b.reach)
		for _, row := range s.Rows {
			b.activate(l, row)
		}
	}
	b.begun = true
}

const rowWork = 100

// Outputs encloses the outputs of the plan in each of some small boxes, which are at most as many as the lanes.
func (b *Batch) Outputs(regions []spec.Region) []spec.Box {
	b.Enclose(func(row int32, lane int) (lo, hi float64) {
		box, i := regions[min(lane, len(regions)-1)].Box, b.plan.Inputs[row]
		return box.Lower[i], box.Upper[i]
	})
	top := &b.plan.Layers[b.plan.Top()]
	boxes := make([]spec.Box, len(regions))
	for lane := range boxes {
		boxes[lane] = spec.Box{Lower: make([]float64, top.End-top.Start), Upper: make([]float64, top.End-top.Start)}
	}
	var lo, hi [lanes]float64
	for row := top.Start; row < top.End; row++ {
		b.ends(row, &lo, &hi)
		for lane, box := range boxes {
			box.Lower[row-top.Start] = lo[lane]
			box.Upper[row-top.Start] = hi[lane]
		}
	}
	return boxes
}

// Upper bounds an atom on a row of the top layer.
func (b *Batch) Upper(a spec.Atom, lane int) float64 {
	at := int(a.Row)*lanes + lane
	return a.Sign*b.centre[at] + b.reach[at] + a.Constant() // a rounded sum keeps its sign
}

// stale is the part of layer k that reads a row which has changed.
func (b *Batch) stale(k int) plan.Slice {
	s := b.plan.Full[k]
	if !b.begun {
		return s
	}
	changed := b.changed
	for _, block := range s.Blocks {
		if slices.ContainsFunc(block.Ins, func(t cpu.Tap) bool { return changed[t.Row] }) {
			for _, t := range block.Outs {
				changed[t.Row] = true
			}
		}
	}
	for _, e := range s.Entries {
		changed[e.Row] = changed[e.Row] || changed[e.A]
	}
	for _, e := range s.Products {
		changed[e.Row] = changed[e.A] || changed[e.B]
	}
	return b.narrower.KeepRows(s, changed)
}

// ends is the range of a row in each lane. It is everything where nothing is known.
func (b *Batch) ends(row int32, lo, hi *[lanes]float64) {
	centres, reaches := cpu.Row(b.centre, row), cpu.Row(b.reach, row)
	for lane, centre := range centres {
		reach := reaches[lane] + 0x1p-50*(reaches[lane]+math.Abs(centre))
		lo[lane], hi[lane] = centre-reach, centre+reach
		if !(lo[lane] <= hi[lane]) {
			lo[lane], hi[lane] = math.Inf(-1), math.Inf(1)
		}
	}
}

// activate applies a layer's function to a row. Most rows are alike in all the lanes, or on one side of a ReLU's
// kink in all of them, and those take a short cut.
func (b *Batch) activate(l *plan.Layer[float64], row int32) {
	all, alike := b.spanOf(row)
	if b.latest[row] == nothing {
		b.unrecorded = append(b.unrecorded, row)
	}
	b.latest[row] = all
	switch relu := l.Kind == plan.ReLU; {
	case relu && all.hi <= 0:
		b.storeEven(row, ball{})
	case alike:
		lo, hi := apply(l, all.lo, all.hi)
		b.storeEven(row, ballOf(l, lo, hi))
	case (relu && all.lo >= 0 || l.Kind == plan.Linear) && max(-all.lo, all.hi) < plan.Huge[float64]():
		centres, reaches := cpu.Row(b.centre, row), cpu.Row(b.reach, row)
		for lane, centre := range centres {
			reaches[lane] += (l.Forward + 0x1p-49) * (math.Abs(centre) + reaches[lane])
		}
		b.even[row], b.changed[row] = uneven, true
	default:
		var lo, hi [lanes]float64
		b.ends(row, &lo, &hi)
		for lane := range lanes {
			lo[lane], hi[lane] = apply(l, lo[lane], hi[lane])
		}
		b.store(l, row, &lo, &hi)
	}
}

// alikeWithin is the most by which rounding makes the lanes of a row differ.
const alikeWithin = 1e-13

// spanOf holds a row in all the lanes, and reports whether they differ by no more than rounding.
func (b *Batch) spanOf(row int32) (all span, alike bool) {
	centres, reaches := cpu.Row(b.centre, row), cpu.Row(b.reach, row)
	least, most, narrowest, widest, sum := centres[0], centres[0], reaches[0], reaches[0], 0.0
	for lane, centre := range centres { // min and max would spend time on NaNs, which the sum catches
		reach := reaches[lane]
		sum += centre + reach
		if centre < least {
			least = centre
		}
		if centre > most {
			most = centre
		}
		if reach < narrowest {
			narrowest = reach
		}
		if reach > widest {
			widest = reach
		}
	}
	if math.IsNaN(sum) || math.IsInf(sum, 0) {
		return span{math.Inf(-1), math.Inf(1)}, false
	}
	reach := widest + 0x1p-50*(widest+max(-least, most))
	return span{least - reach, most + reach}, (most-least)+(widest-narrowest) <= alikeWithin
}

// apply is the range of a layer's function.
func apply(l *plan.Layer[float64], lo, hi float64) (least, most float64) {
	switch l.Kind {
	case plan.ReLU:
		return positive(lo), positive(hi)
	case plan.Curve:
		return l.F.Range(lo, hi)
	}
	return lo, hi
}

// positive is max(x, 0) without a branch, for a number that is no NaN.
func positive(x float64) float64 {
	bits := math.Float64bits(x)
	return math.Float64frombits(bits &^ uint64(int64(bits)>>63))
}

func (b *Batch) product(l *plan.Layer[float64], e cpu.Link) {
	var lo, hi, loB, hiB [lanes]float64
	b.ends(e.A, &lo, &hi)
	b.ends(e.B, &loB, &hiB)
	for lane := range lanes {
		p, q, r, s := lo[lane]*loB[lane], lo[lane]*hiB[lane], hi[lane]*loB[lane], hi[lane]*hiB[lane]
		least, most := min(p, q, r, s), max(p, q, r, s)
		margin := 0x1p-51*max(-least, most) + plan.Tiny[float64]()
		lo[lane], hi[lane] = least-margin, most+margin
	}
	b.store(l, e.Row, &lo, &hi)
}

// ballOf holds a range of a layer's results, and the rounding of the sums that read them.
func ballOf(l *plan.Layer[float64], lo, hi float64) ball {
	centre, radius := (lo+hi)/2, (hi-lo)/2
	size := math.Abs(centre) + radius
	if !(size < plan.Huge[float64]()) {
		size = math.Inf(1)
	}
	return ball{centre, radius + l.Forward*size}
}

// store sets the range of a row's result in each lane.
func (b *Batch) store(l *plan.Layer[float64], row int32, lo, hi *[lanes]float64) {
	centres, reaches := cpu.Row(b.centre, row), cpu.Row(b.reach, row)
	for lane := range lanes {
		x := ballOf(l, lo[lane], hi[lane])
		centres[lane], reaches[lane] = x.centre, x.reach
	}
	if math.Abs(centres[0]-centres[lanes-1]) <= alikeWithin { // most rows fail this at once
		if all, alike := b.spanOf(row); alike {
			b.storeEven(row, ballOf(l, all.lo, all.hi))
			return
		}
	}
	b.even[row], b.changed[row] = uneven, true
}

// storeEven gives a row's result the same ball in every lane. Its readers need not be computed again if that lies
// within the ball that they were computed from.
func (b *Batch) storeEven(row int32, x ball) {
	old := b.even[row]
	if b.changed[row] = !(math.Abs(x.centre-old.centre)*(1+0x1p-20)+x.reach <= old.reach); b.changed[row] {
		b.even[row] = ball{x.centre, x.reach * (1 + 0x1p-10)} // so that the next batch's rounding fits too
	}
	x = b.even[row]
	centres, reaches := cpu.Row(b.centre, row), cpu.Row(b.reach, row)
	for lane := range lanes {
		centres[lane], reaches[lane] = x.centre, x.reach
	}
}

// record adds the ranges of the latest points to those that Ranges gives.
func (b *Batch) record() {
	for _, row := range b.unrecorded {
		b.recorded[row] = span{min(b.recorded[row].lo, b.latest[row].lo), max(b.recorded[row].hi, b.latest[row].hi)}
		b.latest[row] = nothing
	}
	b.unrecorded = b.unrecorded[:0]
}

// Ranges returns the range of each row's argument, over all the points that some batches have refuted. A row that they
// know nothing of gets an empty range.
func Ranges(batches []*Batch) (lo, hi []float64) {
	rows := batches[0].plan.Rows()
	lo, hi = slices.Repeat([]float64{nothing.lo}, rows), slices.Repeat([]float64{nothing.hi}, rows)
	for _, b := range batches {
		for row, s := range b.recorded {
			lo[row], hi[row] = min(lo[row], s.lo), max(hi[row], s.hi)
		}
	}
	for _, l := range batches[0].plan.Layers {
		for row := l.Start; row < l.End && l.Depth == 0; row++ { // a point stands for others only once it is floored
			lo[row], hi[row] = nothing.lo, nothing.hi
		}
	}
	return lo, hi
}
