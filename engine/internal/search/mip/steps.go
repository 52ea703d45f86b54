package mip

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/relax"
)

// A step function is constant once it is split at its jumps, and all that is left of it is a constraint on its
// argument. So a count of thresholds, or an ArgMax, comes down to whether some constraints can hold together. Gradient
// steps on the multipliers hardly show that, and a linear program does at once.

// sliver is far below tiny, and stands for the least distance from 0.
const sliver = 1e-200

// halves splits the range of a function's argument. At a jump, one half stops a sliver short of the point, so that
// the function can become constant in both. No half holds the sliver, but the function has the same value there as
// at that half's end, and every row has room for so small a move of an argument.
func halves(f relax.Func, r Range) (lower, upper Range) {
	middle := f.Split(r.Lo, r.Hi)
	for _, at := range [...]float64{middle, r.Lo, r.Hi} {
		above := max(math.Nextafter(at, math.Inf(1)), at+sliver)
		below := min(math.Nextafter(at, math.Inf(-1)), at-sliver)
		switch {
		case !f.Stepwise() || math.Mod(at, 0.5) != 0 || math.Abs(at) > 1<<50: // then no jump lies inside the sliver
		case above <= r.Hi && f.Eval(above) != f.Eval(at):
			return Range{r.Lo, at}, Range{above, r.Hi}
		case below >= r.Lo && f.Eval(below) != f.Eval(at):
			return Range{r.Lo, below}, Range{at, r.Hi}
		}
	}
	return Range{r.Lo, middle}, Range{middle, r.Hi}
}

// isLevel reports whether f is a step function that has no jump in a range.
func isLevel(f relax.Func, r Range) bool {
	if !f.Stepwise() {
		return false
	}
	least, most := f.Range(r.Lo, r.Hi)
	return least == most
}

// HasSteps reports whether a step function may jump in the network's box.
func (n *Network) HasSteps() bool {
	for i, u := range n.neurons {
		if u.f.Stepwise() && !isLevel(u.f, n.ranges[i]) {
			return true
		}
	}
	return false
}

// tread is the range between the two jumps of a step function that are next to z.
func tread(f relax.Func, z float64) Range {
	r, level, nearest := Range{math.Inf(-1), math.Inf(1)}, f.Eval(z), math.Round(2*z)/2
	if f.Threshold() {
		nearest = 0
	}
	for _, shift := range [...]float64{-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2} { // every jump is at a multiple of 1/2
		at := nearest + shift
		if at <= z && f.Eval(at-0.25) != level {
			r.Lo = max(r.Lo, at)
		}
		if at >= z && f.Eval(at+0.25) != level {
			r.Hi = min(r.Hi, at)
		}
	}
	return r
}

// tryOffTheJumps looks for a counterexample near the latest optimum, which is that of a node with nothing to split.
// Such a point mostly lies on some jumps, where rounding decides. So the node is solved again with the argument of
// each step held inside its tread.
func (s *Search) tryOffTheJumps(ctx context.Context, n *node) {
	treads := make([]Range, len(s.neurons))
	for i, u := range s.neurons {
		if r := n.ranges[i]; u.f.Stepwise() {
			treads[i] = tread(u.f, min(max(s.arguments[i], r.Lo), r.Hi))
		}
	}
	for _, inward := range [...]float64{1e-2, 1e-3, 1e-4} {
		ranges := slices.Clone(n.ranges)
		for i, t := range treads {
			margin := inward * min(t.Hi-t.Lo, s.ranges[i].Hi-s.ranges[i].Lo)
			if inner := ranges[i].meet(Range{t.Lo + margin, t.Hi - margin}); s.neurons[i].f.Stepwise() && inner.Lo <= inner.Hi {
				ranges[i] = inner
			}
		}
		s.scratch.Set(&n.program)
		if !math.IsInf(s.optimise(ctx, &s.scratch, slices.Concat(s.constraints, s.atoms), ranges), 0) {
			s.tryPoint()
		}
	}
}

// doubt weights the cost of a step function whose result in the linear program is off by err. If that is nearly a whole
// jump, the result is almost the next level, and one half of a split would gain next to nothing. As in any integer
// program, a result halfway between two levels is the best to split.
func doubt(f relax.Func, err float64) float64 {
	const least = 0.01
	if f.Threshold() {
		err /= f.Eval(1) - f.Eval(-1)
	}
	return max(1-err, least)
}

// roundCount lowers the constant of a row that must be at least 0, if it only counts steps. Their results are whole
// numbers, so a count that must reach 19.5 must reach 20. A little is left, so that a count of 20 still has a margin,
// and so is the given room for rounding. It returns the weight of one step if it has lowered the constant, and otherwise 0.
func (n *Network) roundCount(row *lp.Row, room float64) float64 {
	unit, others := math.Inf(1), slices.Clone(row.Slopes)
	for _, u := range n.neurons {
		if w := row.Slopes[u.column]; w != 0 && u.f.Stepwise() {
			unit, others[u.column] = min(unit, math.Abs(w)), 0
		}
	}
	if math.IsInf(unit, 1) || slices.ContainsFunc(others, func(w float64) bool { return w != 0 }) ||
		slices.ContainsFunc(row.Slopes, func(w float64) bool { return math.Mod(w, unit) != 0 }) {
		return 0
	}
	const margin, mostUnits = 1.0 / 64, 1 << 30 // up to which the margin covers the rounding here
	units := row.Constant / unit
	if rounded := (math.Floor(units+margin)+margin)*unit + room; math.Abs(units) < mostUnits && rounded < row.Constant {
		row.Constant = rounded
		return unit
	}
	return 0
}
