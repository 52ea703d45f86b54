package reduce

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
)

// A term of a form is an input, the result of a live ReLU, or what a frozen ReLU has above its line.
type term struct {
	row    int32
	lo, hi float64
	live   bool
}

// form is the argument held in a row: a constant, plus a multiple of each term, to within err.
type form[T cpu.Float] struct {
	row           int32
	layer         int
	weight        float64 // of the row in the goal's bound
	coefs         []T     // by term
	constant, err float64
}

func (z *form[T]) broken() bool {
	finite := func(x float64) bool { return math.Abs(x) < math.Inf(1) }
	return !finite(z.constant) || !finite(z.err) || slices.ContainsFunc(z.coefs, func(a T) bool { return !finite(float64(a)) })
}

// freezer writes rows as forms.
type freezer[T cpu.Float] struct {
	bounds *crown.Bounds[T]
	terms  []term
	termOf []int32 // by row; -1 if it has none
	slopes []T     // by row; 0 for a live ReLU, whose result passes nothing back
}

// newFreezer keeps the first of the cells alive, and freezes the rest.
func newFreezer[T cpu.Float](p *plan.Plan[T], bounds *crown.Bounds[T], cells []cell[T], live int) *freezer[T] {
	f := &freezer[T]{bounds: bounds, termOf: slices.Repeat([]int32{-1}, p.Rows()), slopes: make([]T, p.Rows())}
	for _, row := range bounds.View[0].Rows {
		f.add(term{row: row, lo: float64(bounds.Lo[row]), hi: float64(bounds.Hi[row])})
	}
	for i, c := range cells {
		if i >= live {
			f.slopes[c.row] = c.slope
		}
		most := excess(float64(f.slopes[c.row]), float64(bounds.Lo[c.row]), float64(bounds.Hi[c.row]))
		f.add(term{row: c.row, hi: most, live: i < live})
	}
	return f
}

func (f *freezer[T]) add(t term) {
	f.termOf[t.row] = int32(len(f.terms))
	f.terms = append(f.terms, t)
}

// excess bounds relu(z) - slope·z for z in [l, u] and a slope in [0, 1]. That is never negative.
func excess(slope, l, u float64) float64 {
	return max(-slope*l, (1-slope)*u, 0)*(1+0x1p-50) + 1e-300
}

// write fills in up to a batch of forms, whose rows lie in one layer.
func (f *freezer[T]) write(b *crown.Batch[T], forms []*form[T]) {
	b.Idle()
	for lane, z := range forms {
		b.Aim(lane, spec.Goal{{Row: z.row, Sign: 1}})
		z.coefs = make([]T, len(f.terms))
	}
	top := forms[0].layer
	b.Load(f.bounds, top)
	b.Begin()
	for k := top - 1; k > 0; k-- {
		for _, row := range b.View[k].Unstable {
			f.take(b, row, forms)
		}
		b.Substitute(k)
	}
	for _, row := range b.View[0].Rows {
		f.take(b, row, forms)
	}
	sums, errs := b.Charged()
	for lane, z := range forms {
		z.constant = sums[lane]
		z.err = (z.err + errs[lane]) * (1 + 0x1p-30)
	}
}

// take moves a row's coefficient s into the forms, and leaves s·slope in its place. The rounding of
// that product is an error of the form.
func (f *freezer[T]) take(b *crown.Batch[T], row int32, forms []*form[T]) {
	v, slope := cpu.Row(b.V, row), f.slopes[row]
	size := float64(max(-f.bounds.Lo[row], f.bounds.Hi[row]))
	for lane, z := range forms {
		z.coefs[f.termOf[row]] = v[lane]
		v[lane] *= slope
		z.err += (2*plan.Unit[T]()*math.Abs(float64(v[lane])) + underflow) * size
	}
	b.Tally.Add(takeWork)
}

const (
	underflow = 1e-37 // of a product in float32, even if it is flushed to 0
	takeWork  = 200
)
