package prepare

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// A typed problem's numbers are also read in the types of its inputs. So a range that is empty in the
// reals may hold a number, and a threshold that is too small for the type counts as 0.

// reachRounded widens a box to every bound that it meets only when both are rounded: its own other end,
// or that of an option of a choice. It returns the ends that it has moved as constraints. These hold as
// before in the reals, and round as the problem does. It also reports whether the box has a point.
func (q *Query) reachRounded(given spec.Box) (box spec.Box, moved []Constraint, inhabited bool) {
	if slices.Contains(given.Lower, math.Inf(1)) || slices.Contains(given.Upper, math.Inf(-1)) {
		return given, nil, false
	}
	box = spec.Box{Lower: slices.Clone(given.Lower), Upper: slices.Clone(given.Upper)}
	options := map[graph.Value][][2]float64{}
	for _, c := range q.Sets.Choices {
		for _, option := range c.Options {
			for k, i := range c.Inputs {
				options[graph.Value(i)] = append(options[graph.Value(i)], [2]float64{option.Lower[k], option.Upper[k]})
			}
		}
	}
	for i, first := range q.Values[Input] {
		round, lower, upper := q.Elements[i].Format().Round, given.Lower[first], given.Upper[first]
		reach := func(lo, hi float64) {
			if lower > hi && round(lower) <= round(hi) {
				box.Lower[first] = min(box.Lower[first], hi)
			}
			if upper < lo && round(upper) >= round(lo) {
				box.Upper[first] = max(box.Upper[first], lo)
			}
		}
		reach(lower, upper)
		for _, option := range options[first] {
			reach(option[0], option[1])
		}
	}
	for i, first := range q.Values[Input] {
		x := Var{Input, int32(i)}
		if box.Lower[i] != given.Lower[i] {
			moved = append(moved, Constraint{Linear: Linear{Terms: []Term{{-1, x}}, Const: given.Lower[i]}})
		}
		if box.Upper[i] != given.Upper[i] {
			moved = append(moved, Constraint{Linear: Linear{Terms: []Term{{1, x}}, Const: -given.Upper[i]}})
		}
		if box.Lower[first] > box.Upper[first] {
			return box, nil, false
		}
		if box.Lower[i] > box.Upper[i] { // nothing reads it, as it equals an earlier input
			box.Lower[i], box.Upper[i] = box.Lower[first], box.Upper[first]
		}
	}
	return box, moved, true
}

// inTypes is an expression with the errors of working it out in a format. Underflow makes a small
// coefficient coarser, and may lose a little of the sum, which is taken off the constant. If a coefficient
// overflows, nothing is known, and the result is an expression that is always below 0.
func inTypes(l Linear, format graph.Format) Linear {
	if format == graph.Exact || comparesTwo(l) {
		return l
	}
	roundings, unit, finest := float64(len(l.Terms)+queryRoundings), 2*format.Unit(), format.Spacing(0)
	for _, t := range l.Terms {
		if math.Abs(t.Coef) > format.Largest() {
			return Linear{Const: -1}
		}
		if t.Coef != 0 {
			unit = max(unit, min(finest/math.Abs(t.Coef), 1))
		}
	}
	l.Err += roundings * unit
	l.Const -= roundings * finest
	return l
}

// isComparison reports whether an expression only compares a variable with a constant or with another.
func isComparison(l Linear) bool {
	return len(l.Terms) == 0 || comparesTwo(l) || len(l.Terms) == 1 && math.Abs(l.Terms[0].Coef) == 1
}
