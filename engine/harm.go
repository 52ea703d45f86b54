package engine

import (
	"cmp"
	"context"
	"iter"
	"math"
	"slices"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// harm estimates from gradients how much nearer to a case each feature of a sample can bring it. It only guides
// Explain, and proves nothing.
type harm struct {
	sample   []float64
	features [][]int
	box      spec.Box
	elements []graph.Element // of each input
	cases    []*spec.Case
	point    *eval.Point[float64]
}

func newHarm(p Problem, sample []float64, features [][]int) (*harm, error) {
	query, err := prepare.New(p.internal())
	if err != nil {
		return nil, err
	}
	return &harm{
		sample: sample, features: features, box: spec.Box{Lower: p.Regions[0].Lower, Upper: p.Regions[0].Upper},
		elements: query.Elements, cases: spec.Cases(query.Regions), point: eval.NewPoint[float64](eval.New(nil, query.Graph)),
	}, nil
}

// nearest returns the least atom of the case that x comes nearest to meeting, and its value. That is at least 0
// if x meets the case. There is no atom if no case has one.
func (h *harm) nearest(x []float64) (atom []spec.Atom, value float64) {
	h.point.Move(context.Background(), x)
	value = math.Inf(-1)
	for _, c := range h.cases {
		if len(c.Goal) == 0 {
			continue
		}
		least := slices.MinFunc(c.Goal, func(a, b spec.Atom) int { return cmp.Compare(h.point.Value(a), h.point.Value(b)) })
		if v := h.point.Value(least); v > value {
			atom, value = []spec.Atom{least}, v
		}
	}
	return atom, value
}

// linearise returns the value and the gradient at x of that atom.
func (h *harm) linearise(x []float64) (value float64, gradient []float64) {
	atom, value := h.nearest(x)
	return value, slices.Clone(h.point.Gradient(context.Background(), atom)[:len(x)])
}

// worstEnd is the end of an input's range that a gradient points to.
func (h *harm) worstEnd(input int, gradient []float64) float64 {
	if gradient[input] > 0 {
		return h.box.Upper[input]
	}
	return h.box.Lower[input]
}

// inside is a number of an input's type that is next to an end of its range, on the side of the sample.
func (h *harm) inside(input int, end float64) float64 {
	format := h.elements[input].Format()
	x := format.Round(end)
	if x < h.box.Lower[input] || x > h.box.Upper[input] {
		x += math.Copysign(format.Spacing(x), h.sample[input]-end)
	}
	return min(max(x, h.box.Lower[input]), h.box.Upper[input])
}

// of is the most that a feature adds to a linear function by leaving the sample.
func (h *harm) of(feature int, gradient []float64) (sum float64) {
	for _, i := range h.features[feature] {
		sum += gradient[i] * (h.worstEnd(i, gradient) - h.sample[i])
	}
	return sum
}

// sort puts the least harmful features first, by the gradient at x.
func (h *harm) sort(features []int, x []float64) {
	_, gradient := h.linearise(x)
	slices.SortStableFunc(features, func(a, b int) int { return cmp.Compare(h.of(a, gradient), h.of(b, gradient)) })
}

// tipping yields each of some features that seems to make x meet a case when it goes to the worst ends of its
// ranges, with that point. The point is valid until the next.
func (h *harm) tipping(x []float64, features []int) iter.Seq2[int, []float64] {
	return func(yield func(int, []float64) bool) {
		value, gradient := h.linearise(x)
		moved := make([]float64, len(x))
		for _, f := range features {
			if value+2*h.of(f, gradient) < 0 { // a gradient seldom misses by more
				continue
			}
			copy(moved, x)
			for _, i := range h.features[f] {
				moved[i] = h.inside(i, h.worstEnd(i, gradient))
			}
			if _, reached := h.nearest(moved); reached >= 0 && !yield(f, moved) {
				return
			}
		}
	}
}
