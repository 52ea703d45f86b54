package reduce

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// A term of a form is an input, the result of a kept ReLU, or what another unstable ReLU has above its line.
type term struct {
	row    int32
	lo, hi float64
	kept   bool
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

// folder writes rows as forms, which folds the stable neurons away.
type folder[T cpu.Float] struct {
	bounds *crown.Bounds[T]
	terms  []term
	termOf []int32 // by row; -1 if it has none
	slopes []T     // by row; 0 for a kept ReLU, whose result passes nothing back
}

// newFolder keeps the first of some unstable ReLUs, and replaces the rest by their lines.
func newFolder[T cpu.Float](p *plan.Plan[T], bounds *crown.Bounds[T], relus []crown.RelaxedReLU[T], kept int) *folder[T] {
	f := &folder[T]{bounds: bounds, termOf: slices.Repeat([]int32{-1}, p.Rows()), slopes: make([]T, p.Rows())}
	for _, row := range bounds.View[0].Rows {
		f.add(term{row: row, lo: float64(bounds.Lo[row]), hi: float64(bounds.Hi[row])})
	}
	for i, c := range relus {
		if i >= kept {
			f.slopes[c.Row] = c.Slope
		}
		most := excess(float64(f.slopes[c.Row]), float64(bounds.Lo[c.Row]), float64(bounds.Hi[c.Row]))
		f.add(term{row: c.Row, hi: most, kept: i < kept})
	}
	return f
}

func (f *folder[T]) add(t term) {
	f.termOf[t.row] = int32(len(f.terms))
	f.terms = append(f.terms, t)
}

// excess bounds relu(z) - slope·z for z in [l, u] and a slope in [0, 1]. That is never negative.
func excess(slope, l, u float64) float64 {
	return max(-slope*l, (1-slope)*u, 0)*(1+0x1p-50) + 1e-300
}

// write fills in up to a batch of forms, whose rows lie in one layer.
func (f *folder[T]) write(b *crown.Batch[T], forms []*form[T]) {
	rows := make([]int32, len(forms))
	for i, z := range forms {
		rows[i] = z.row
	}
	basis := crown.Basis[T]{Terms: len(f.terms), TermOf: f.termOf, Slopes: f.slopes}
	for i, l := range b.Linearise(f.bounds, forms[0].layer, rows, basis) {
		forms[i].coefs, forms[i].constant, forms[i].err = l.Coefs, l.Constant, l.Err
	}
}
